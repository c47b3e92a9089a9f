"""The section that says in which windows X predicts."""

from tensorreg.evaluation.along_result import AlongEvaluation
from tensorreg.outcomes.scores import score_called
from tensorreg.report.page import Folded, Picture, Section, Table, Text

_MOST_ROWS = 500


def along_section(found: AlongEvaluation | None) -> Section | None:
    if found is None:
        return None
    caption = "The held-out score in each window. Its interval is not corrected for the number of windows."
    if found.generalization is not None:
        caption += " The matrix has each window's model in every other window."
    rows = [
        [
            f"{row['window']:g}" if isinstance(row["window"], float) else str(row["window"]),
            f"{row['score']:z.3f}",
            f"{row['lower']:z.3f} to {row['upper']:z.3f}",
            f"{row['pvalue']:.3g}" if len(found.null_maxima) else "",
        ]
        for row in found.table.to_dict("records")
    ]
    header = [found.mode_name, score_called(found.score_name).heading, "95% interval", "family-wise p"]
    blocks = [Text(repr(found)), Picture.of("along", found.plot(), caption), Text(found.methods, "note")]
    table = [Folded([Table(header, rows, compact=True)], "As a table")] if len(rows) <= _MOST_ROWS else []
    return Section(f"Where along {found.mode_name} it predicts", [*blocks, *table])
