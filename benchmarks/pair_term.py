"""One pair term with two derivatives, beside the same loop on libm, for each instruction set.

Each instruction set is compiled afresh in a process of its own, and its assembly is searched
for packed divisions, which only the vectorised term has.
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
from common import koh_field, report, seconds

from dxtreme.cluster.pairs import Pairs
from dxtreme.kernels import husler_reiss
from dxtreme.kernels.options import inline

#: The processor to compile for, the feature that it needs, and the registers to expect.
TARGETS = {"AVX2": ("haswell", "avx2", "ymm"), "AVX-512": ("skylake-avx512", "avx512dq", "[yz]mm")}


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
    return math.log(D) - V1 - inv_z2 * cdf_v - log_z1 - 2 * log_z2, share * G - dV, curvature


def compiled_loop(term, arguments):
    """The kernel's own loop and options around `term`, compiled without the cache."""
    kernel = husler_reiss.sum_pair_terms
    husler_reiss.pair_term = term
    loop = numba.jit(**kernel.targetoptions)(kernel.py_func)
    loop(*arguments)
    return loop


def measure(name):
    field = koh_field()
    log_z = np.ascontiguousarray(np.log(field.values.reshape(444, -1).T[:, :440]))
    pairs = Pairs.within(np.argwhere(np.ones((25, 25))).astype(float), 625, 2.83, 0)
    a = np.hypot(pairs.east, pairs.north) ** 0.5
    arguments = log_z, np.exp(-log_z), pairs.first, pairs.second, pairs.class_start
    arguments += np.ones(625), a, np.ones(440), False
    tuned, plain = (compiled_loop(term, arguments) for term in (husler_reiss.pair_term, libm_term))
    np.testing.assert_allclose(tuned(*arguments), plain(*arguments), rtol=1e-9)
    per_term = [
        1e9 * seconds(lambda f=f: f(*arguments), 15) / (440 * len(pairs.first))
        for f in (tuned, plain)
    ]
    assembly = tuned.inspect_asm(tuned.signatures[0])
    registers = re.findall(r"vdivpd.*%([xyz]mm)\d+\s*$", assembly, re.MULTILINE)
    wide = [r for r in registers if re.fullmatch(TARGETS.get(name, (0, 0, "[yz]mm"))[2], r)]
    report(f"{name}: ns per term", per_term[0])
    report(f"{name}: ns per term on libm", per_term[1])
    report(f"{name}: times faster", per_term[1] / per_term[0], at_least=4)
    report(
        f"{name}: packed divisions on {'/'.join(sorted(set(wide)))} registers",
        len(wide),
        at_least=3,
    )


if __name__ == "__main__" and len(sys.argv) > 1:
    measure(sys.argv[1])
elif __name__ == "__main__":
    subprocess.run([sys.executable, __file__, "native"], check=True)
    for name, (cpu, feature, _) in TARGETS.items():
        if not llvmlite.binding.get_host_cpu_features().get(feature):
            print(f"{name}: not on this processor")
            continue
        with tempfile.TemporaryDirectory() as cache:
            target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, __file__, name], env=os.environ | target, check=True)
