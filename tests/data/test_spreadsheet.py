import csv

import pandas as pd

from posterisk.data.spreadsheet import write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", " @x", "-A", "+B", "a\r=1", "ملت, Co"]
    table = pd.DataFrame({"=name": names, "value": -1.5}, pd.Index(names, name="@row"))
    write_csv(table, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'@row", "'=name", "value"]
    safe = ["'=1+1", "' @x", "'-A", "'+B", "a\r=1", "ملت, Co"]
    assert rows == [[name, name, "-1.5"] for name in safe]
    assert table["=name"].tolist() == names
