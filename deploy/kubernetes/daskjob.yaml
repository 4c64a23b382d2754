# A study on Kubernetes, through the Dask operator. Set the image, once, below.
#
# The operator runs a DaskJob once, when it is created, so applying this file again does nothing.
# To resume a run, first: kubectl delete daskjob dxtreme --cascade=foreground
#
# The cluster speaks plain TCP and has no authentication. The NetworkPolicy alone keeps other pods
# out, and only where the network plugin enforces it. It comes first so that it is in place first.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dxtreme
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dxtreme
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: dxtreme
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dxtreme # The operator labels every pod with it, as dask.org/cluster-name.
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: driver
          image: &image registry.example.org/dxtreme:0.2.0
          args: [dxtreme, run, /study/study.toml, --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          env:
            # The operator starts the driver without waiting for the scheduler.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 300s}
          envFrom: &credentials
            - secretRef: {name: dxtreme-credentials, optional: true}
          volumeMounts:
            - {name: study, mountPath: /study, readOnly: true}
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: study
          configMap: {name: dxtreme-study}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=4
                - --memory-limit=15GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              env:
                - {name: DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED, value: "False"}
              envFrom: *credentials
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
              securityContext: *unprivileged
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: *image
              # kubectl port-forward reaches a dashboard on loopback.
              args: [dask, scheduler, --port=8786, --dashboard-address=127.0.0.1:8787]
              env:
                # An evicted pod is no fault of the task that was running.
                - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: "10"}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources:
                requests: {cpu: "1", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext: *unprivileged
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dxtreme
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
