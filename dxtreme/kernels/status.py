"""Why a site has, or lacks, an estimate. The codes are part of the stored format."""

OK = 0
NO_DATA = 1
TOO_FEW = 2
CONSTANT = 3
PENALISED = 4
NOT_CONVERGED = 5
IMPOSSIBLE = 6

MEANINGS = ("ok", "no_data", "too_few", "constant", "penalised", "not_converged", "impossible")

#: The attributes of a status variable, after the CF conventions.
FLAGS = {
    "long_name": "status of the fit",
    "flag_values": list(range(len(MEANINGS))),
    "flag_meanings": " ".join(MEANINGS),
}
