import numpy as np
import pytest

import fe2
import surrogate
from fe2._files.columns import STRAIN_COLUMNS
from fe2._files.tables import read_table

EXPECTED = [[0.001, -0.0025, 0.004], [0.5, 0, 0.03]]
HEADER, ROWS = "eps_xx,eps_yy,gamma_xy\n", "0.001,-0.0025,0.004\n0.5,0,3e-2\n"
CLEAN = HEADER + ROWS

FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": ("Prüfung in µm\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": HEADER + '"0,001","-0,0025","0,004"\n"0,5",0,"0,03"\n',
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Test 3, run 2, 2024\n\n" + CLEAN,
    "title with numbers": "Sample 12 of 40 at 20 C\n" + CLEAN.replace(",", " "),
    "comments": "# eps_xx and eps_yy in m/m\n"
    + HEADER
    + "# start\n0.001,-0.0025,0.004  # first\n0.5,0,0.03",
    "commented header": "# " + CLEAN.replace(",", " "),
    "empty rows": HEADER + ",,\n" + ROWS.replace("\n", "\n\n") + ",,\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "order, case and extras": "t,GAMMA_XY,Eps_YY,eps_xx,note\n"
    "1,0.004,-0.0025,0.001,first\n2,0.03,0,0.5\n",
    "pandas index": ",eps_xx,eps_yy,gamma_xy\n0,0.001,-0.0025,0.004\n1,0.5,0,0.03\n",
    "tensor shear": "eps_xx,eps_yy,eps_xy\n0.001,-0.0025,0.002\n0.5,0,0.015\n",
    "percent": "eps_xx [%] eps_yy [%] gamma_xy [-]\n0.1 -0.25 0.004\n50 0 3%\n",
    "row of units": HEADER + "%,%,-\n0.1,-0.25,0.004\n50,0,0.03\n",
    "fortran and typography": HEADER + "1.0D-03,\u22120.0025,+.004\n5.E-1,0,0.03\n",
}


def read(folder, content, shear=None):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "t.csv", STRAIN_COLUMNS, shear).values


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_numbers(tmp_path, form):
    assert np.allclose(read(tmp_path, FORMS[form]), EXPECTED, rtol=1e-14, atol=0)


def test_without_a_header_the_shear_is_as_stated(tmp_path):
    assert read(tmp_path, ROWS, "engineering").tolist() == EXPECTED
    assert read(tmp_path, ROWS, "tensor")[:, 2].tolist() == [0.008, 0.06]


@pytest.mark.parametrize(
    ("content", "shear", "message"),
    [
        (ROWS, None, "no header.*'engineering'"),
        ("E11,E22,E12\n" + ROWS, None, "'E12' could be either"),
        (CLEAN, "tensor", "is engineering shear"),
        ("1,2,3,4\n", "tensor", "exactly the 3 columns"),
        ("a,b,c\n" + ROWS, "tensor", "line 1: there is no column eps_xx"),
        ("eps_xx,eps_yy,eps_xx,gamma_xy\n1,2,3,4\n", None, "two columns"),
        (CLEAN + "1,2\n", None, "line 4: the table is ragged"),
        (CLEAN + "0,1,0,2,0,3\n", None, "line 4: the table is ragged"),
        (CLEAN + "1,,2\n", None, "line 4: a value is missing"),
        (CLEAN + "1,NaN,2\n", None, "line 4: 'NaN'"),
        (CLEAN + "1,#DIV/0!,2\n", None, "line 4: '#DIV/0!' is not a number"),
        (CLEAN + "#N/A,1,2\n", None, "line 4: '#N/A' is not a number"),
        (HEADER + "x,y,z\n" + ROWS, None, "line 2"),
        ("0.1,oops,oops\n" + ROWS, "tensor", "line 1"),
        ("eps_xx;eps_yy;gamma_xy\n1,234;0;0\n", None, "decimals or thousands"),
        ("eps_xx;eps_yy;gamma_xy\n0,1;0;0\n0.2;0;0\n", None, "line 3.*another decimal mark"),
        (HEADER, None, "no rows"),
        ("eps_xx,eps_yy\n1,2\n", None, "no column gamma_xy"),
        (b"PK\x03\x04\0\0 a spreadsheet's own file", None, "save the sheet as CSV"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, shear, message):
    with pytest.raises(fe2.InputError, match=message):
        read(tmp_path, content, shear)


def test_stresses_in_different_units_are_refused(tmp_path):
    def table(name, *units):
        stresses = (f"s{c} [{unit}]" for c, unit in zip(("11", "22", "12"), units, strict=True))
        rows = "1,1,0,0,2,0,0\n2,0,1,0,0,2,0\n3,0,0,1,0,0,1\n"
        rows = "".join(f"{row[0]},0,0,0,0,0,0\n{row}\n" for row in rows.split())
        (tmp_path / name).write_text(f"path,e11,e22,g12,{','.join(stresses)}\n{rows}")
        return tmp_path / name

    alike, other = table("a", "MPa", "N/mm²", "mpa"), table("b", "GPa", "GPa", "GPa")
    assert len(surrogate.import_paths([alike, alike])) == 6
    for files in ([alike, other], [table("c", "GPa", "GPa", "MPa")]):
        with pytest.raises(fe2.InputError, match="in GPa and MPa"):
            surrogate.import_paths(files)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(400_000_000)
    with pytest.raises(fe2.InputError, match="limit of 300 MB"):
        read_table(tmp_path / "t.csv", STRAIN_COLUMNS)
