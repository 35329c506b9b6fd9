"""Living in someone else's program: its streams, its threads and its matplotlib settings."""

import io
import re
import sys
import threading

import matplotlib
import pytest
from matplotlib.figure import Figure

from tests.base.models import assert_same_state, case, every_model, fitted
from torch_ddspls._report.drawing.canvas import draw
from torch_ddspls._runtime import progress


@every_model
@pytest.mark.parametrize("stream", [None, io.StringIO()], ids=["none", "closed"])
def test_a_bar_needs_no_stderr(name, stream, monkeypatch):
    model, X, Y, options = case(name)
    model.progress = True
    if stream is not None:
        stream.close()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        model.fit(X, Y, **options)
    assert_same_state(model, fitted(name))


def test_a_late_bar_starts_each_stage_afresh(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    bar = progress.Progress(None, "first", 50)
    bar.advance(40)
    with bar:
        bar.restart("second", None)
        bar.advance(3)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("second: 3step")
    assert not re.search(r"-\d", last)


def test_plots_in_threads_leave_the_settings_alone():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def plot(arrived, resume):
        def paint(_, canvas):  # makes the plots overlap, unless they take turns
            canvas.axes()
            arrived.set()
            resume.wait(0.2)

        draw({"kind": paint}, None, "kind", Figure().subplots(), {})

    first = threading.Thread(target=plot, args=(first_in, second_in))
    second = threading.Thread(target=plot, args=(second_in, first_out))
    with matplotlib.rc_context({"axes.spines.top": True}):
        first.start()
        assert first_in.wait(60)
        matplotlib.rcParams["lines.linewidth"] = 7
        second.start()
        first.join()
        first_out.set()
        second.join()
        assert matplotlib.rcParams["axes.spines.top"]
        assert matplotlib.rcParams["lines.linewidth"] == 7
