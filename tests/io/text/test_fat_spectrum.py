import pytest

from admm_t2star import InputError
from admm_t2star.io.text.fat_spectrum import read_spectrum


@pytest.mark.parametrize(
    "text",
    [
        "ppm,share\n-3.4,0.75\n0.6,0.25\n",
        "-3.4 75\r\n0.6   25",
        "\ufeffLiver\n\nPeak;Relative area (%);Shift (ppm)\n1;75,0;−3,4\n2;25,0;0,6\nTotal;100;",
        '# ppm\tshare\n"-3.4"\t75%\n# olefinic\n0.6\t25%\n\t\n',
        "ppm,-3.4,0.6\nshare,3,1\n",
        "| ppm | share |\n|---|---|\n| -3.4 | .75 |\n| +0.6 | 2.5e-1 |\n",
        '{"ppm": [-3.4, 0.6], "shares": [0.75, 0.25]}',
        '[{"share": 3, "ppm": -3.4}, {"ppm": 0.6, "share": 1}]',
    ],
)
def test_the_layouts_give_one_spectrum(tmp_path, text):
    (path := tmp_path / "peaks.txt").write_text(text, encoding="utf-8")
    spectrum = read_spectrum(path)
    assert (spectrum.ppm, spectrum.shares) == ((-3.4, 0.6), (0.75, 0.25))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no spectrum"),
        ("ppm,share\n1.3,0.75\n5.3,0.25", "subtract 4.7"),
        ("ppm,share\n-434,0.75\n77,0.25", "not shifts from water"),
        ("ppm,share\n-3.4,0.75\n0.6,", "0.6"),
        ("ppm,share\n-3,4,0,75\n0,6,0,25", "no spectrum"),
        ("ppm,share\n-3.4,75%\n0.6,0.25", "one unit"),
        ("ppm,share\n#VALUE!,0.25\n-3.4,0.75", "plain numbers"),
        ("0.75,-3.4\n0.25,0.6", "negative"),
        ('{"ppm": [-3.4, 0.6], "shares": [1]}', "no spectrum"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, text, message):
    (path := tmp_path / "peaks.txt").write_text(text)
    with pytest.raises(InputError, match=f"peaks.txt.*{message}"):
        read_spectrum(path)
