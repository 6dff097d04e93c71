from service.cli import main
from service.recordings import write_csv
from service.simulation import LeakEvent, simulate
from service.site import load_site
from tests.support.lines import crude_line, write_site


def test_repeated_draw_offs_are_told_in_standard_volume_and_as_one_place(tmp_path, capsys):
    site = load_site(write_site(tmp_path / "crude.toml", crude_line()))
    taps = [LeakEvent(at_s, "leg1", 4000, 0.05, 10, at_s + 900) for at_s in (14400, 17000)]
    with (tmp_path / "day.csv").open("w", newline="") as file:
        write_csv(site, [simulate(site.network, 19000, 0.2, taps)[0]], file)
    words = [site.path, tmp_path / "day.csv", "--report", tmp_path / "report.html"]
    assert main(["replay", *map(str, words), "--method", "gradient"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert text.count("(standard)") >= 2
        assert text.count("at the same place as leak 1") == 1
