"""The entities in a file's name, as BIDS writes them: sub-01_ses-2."""

import re

from tensorreg.labels.names import SPM_PREFIX

_KEYS = (
    "sub|ses|sample|task|tracksys|acq|nuc|voi|ce|trc|stain|rec|dir|run|mod|echo|flip|inv|mt|part|split"
    "|recording|chunk"
)
DERIVED = "proc|hemi|space|atlas|seg|scale|res|den|label|desc"
ENTITY = re.compile(rf"(?<![^\W_])(?:{SPM_PREFIX}(?=sub-))?({_KEYS}|{DERIVED})-((?:[^\W_]|\+)+)")


def entities(name: str) -> dict[str, str]:
    """The subject in a name or path, and what tells its scans apart; nothing if it names no subject."""
    found = ENTITY.findall(name)
    keys = [key for key, _ in found]
    return dict(found[keys.index("sub") :]) if "sub" in keys else {}
