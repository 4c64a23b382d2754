"""One pair term with two derivatives, beside the same loop on libm, for each instruction set.

Each instruction set is compiled afresh in a process of its own, and its assembly is searched
for packed divisions, which only the vectorised term has.

On the machine of docs/performance.md, a Brown-Resnick term takes 2.7 ns, or 1.0 ns in single
precision, and the same on libm 31 ns. Compiled for AVX2 alone, it takes twice as long.
"""

import math
import os
import re
import subprocess
import sys
import tempfile

import llvmlite.binding
import numba
import numpy as np
from common import report, seconds

from dxtreme.kernels.maxstable import husler_reiss
from dxtreme.kernels.options import inline
from dxtreme.parallel.pairs import Pairs

#: The processor to compile for, and the feature that it takes to run the result.
TARGETS = {"AVX2": ("haswell", "avx2"), "AVX-512": ("skylake-avx512", "avx512dq")}


@inline
def libm_term(log_z1, log_z2, inv_z1, inv_z2, a):
    """The same algebra with libm's exp, log and erfc. It lacks the guard against underflow."""
    w = 0.5 * a + (log_z2 - log_z1) / a
    v = a - w
    phi_v = math.exp(-0.5 * v * v) * (0.5 / math.pi) ** 0.5
    cdf_v, V1 = 0.5 * math.erfc(-v * 0.5**0.5), 0.5 * math.erfc(-w * 0.5**0.5) * inv_z1
    dV, D = inv_z2 * phi_v, V1 * cdf_v + phi_v / a
    decay = (v * w + 1.0) / a
    G = inv_z2 * v * cdf_v + V1 * w - decay
    dG = (inv_z2 * w * cdf_v + 2.0 * dV * v * w + V1 * v - (w * w + v * v) / a + decay) / a
    share = phi_v / a / D
    curvature = share * (dG - G * decay) - (share * G) ** 2 + dV * v * w / a
    value = math.log(D) - V1 - inv_z2 * cdf_v - log_z1 - 2 * log_z2
    return value, share * G - dV, curvature


def compiled_loop(term, arguments):
    """The kernel's own loop and options around `term`, compiled without the cache."""
    kernel = husler_reiss.sum_pair_terms
    husler_reiss.pair_term = term
    loop = numba.jit(**kernel.targetoptions)(kernel.py_func)
    loop.compile(tuple(map(numba.typeof, arguments)))
    return loop


def check_assembly(name, loop):
    assembly = loop.inspect_asm(loop.signatures[0])
    registers = re.findall(r"vdivpd.*%([xyz]mm)\d+\s*$", assembly, re.MULTILINE)
    wide = [r for r in registers if r != "xmm"]
    kinds = "/".join(sorted(set(wide)))
    report(f"{name}: packed divisions on {kinds} registers", len(wide), at_least=3)


def kernel_arguments():
    log_z = np.ascontiguousarray(np.random.default_rng(0).gumbel(size=(625, 440)))
    pairs = Pairs.within(np.argwhere(np.ones((25, 25))).astype(float), 625, 2.83, 0)
    a = np.hypot(pairs.east, pairs.north) ** 0.5
    arguments = log_z, np.exp(-log_z), pairs.first, pairs.second, pairs.class_start
    return *arguments, np.ones(625), a, np.ones(440), False, None, None


def measure(name, runnable):
    arguments = kernel_arguments()
    tuned = compiled_loop(husler_reiss.pair_term, arguments)
    check_assembly(name, tuned)
    if not runnable:
        print(f"{name}: not on this processor, so compiled but not timed")
        return
    single = [x.astype("f4") if k in (0, 1, 6) else x for k, x in enumerate(arguments)]
    tuned(*single)  # It is compiled before the term is replaced.
    plain = compiled_loop(libm_term, arguments)
    np.testing.assert_allclose(tuned(*arguments), plain(*arguments), rtol=1e-9)
    terms = 440 * len(arguments[2])
    ours, libm = (1e9 * seconds(lambda f=f: f(*arguments), 15) / terms for f in (tuned, plain))
    report(f"{name}: ns per term", ours)
    report(
        f"{name}: ns per term in single precision", 1e9 * seconds(lambda: tuned(*single)) / terms
    )
    report(f"{name}: ns per term on libm", libm)
    report(f"{name}: times faster", libm / ours, at_least=4)


if __name__ == "__main__" and len(sys.argv) > 1:
    measure(sys.argv[1], sys.argv[2] == "True")
elif __name__ == "__main__":
    subprocess.run([sys.executable, __file__, "native", "True"], check=True)
    for name, (cpu, feature) in TARGETS.items():
        runnable = bool(llvmlite.binding.get_host_cpu_features().get(feature))
        with tempfile.TemporaryDirectory() as cache:
            target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, __file__, name, str(runnable)]
            subprocess.run(command, env=os.environ | target, check=True)
