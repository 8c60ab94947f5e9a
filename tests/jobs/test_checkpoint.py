"""A fit that is stopped resumes to the result of one that was not, and only that fit does."""

import contextlib
import errno
import gc
import os
import signal
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.invariance.problems import Recipe, problem_of
from tests.invariance.test_invariance import THRESHOLDS
from tests.invariance.variations import VARIATIONS
from tests.jobs.long_calls import CALLS, assert_same_digits, call, gapped, mostly_unrated, ratings
from tests.jobs.stopping import counted, saving_always, stopped_after
from tests.support import Store
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._model.job import checkpoint_file
from wlcm_gpu._model.job.checkpoint import Slot

pytestmark = pytest.mark.one_in(2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_resumes(run, folder):
    """From stops all along the way, and from a second stop after each."""
    with counted() as whole:
        expected = run(checkpoint=folder / "whole.npz")
    for sixths in (1, 3, 5):
        path = folder / f"{sixths}.npz"
        with pytest.raises(KeyboardInterrupt), stopped_after(len(whole) * sixths // 6):
            run(checkpoint=path)
        with contextlib.suppress(KeyboardInterrupt), stopped_after(4):
            run(checkpoint=path)
        with counted() as last:
            found = run(checkpoint=path)
        assert_same_digits(found, expected)
    assert len(last) < len(whole) / 2
    return found


@pytest.mark.one_in(2)
@pytest.mark.parametrize("name", CALLS)
def test_every_stage_resumes_to_the_same_digits(name, tmp_path):
    found = assert_resumes(lambda **options: call(name, **options), tmp_path)
    plain = call(name)
    if isinstance(plain, wg.Choice):
        assert found.k == plain.k
        return
    assert found.info.resumed
    assert not plain.info.resumed
    assert found.info.passes < plain.info.passes
    np.testing.assert_array_equal(found.labels, plain.labels)
    np.testing.assert_allclose(found.theta, plain.theta, atol=1e-9)


@pytest.mark.parametrize("name", ["sck with gaps", "lca", "select_k"])
def test_the_samples_and_the_look_ahead_resume(name, tmp_path):
    with using(Tuning().replace(THRESHOLDS)):
        found = assert_resumes(lambda **options: call(name, **options), tmp_path)
    assert name != "lca" or "look-ahead" in found.info.shortcuts


def test_a_batch_resumes_after_some_problems_have_ended(tmp_path):
    batch = gapped().reshape(5, 300, -1)
    own = {"n_init": 2, "nan_policy": "omit", "random_state": 0}
    assert_resumes(lambda **options: wg.rmk(batch, 3, **own, **options), tmp_path)


def test_every_library_resumes(xp, tmp_path):
    rows, own = xp.put(ratings().astype("float32")), {"n_init": 2, "random_state": 0}
    expected = wg.rmk(rows, 3, **own)
    with pytest.raises(KeyboardInterrupt), stopped_after(6):
        wg.rmk(rows, 3, checkpoint=tmp_path / "run.npz", **own)
    found = wg.rmk(rows, 3, checkpoint=tmp_path / "run.npz", **own)
    assert found.info.resumed
    assert found.info.objective == expected.info.objective


def test_without_a_seed_it_resumes_with_the_first_runs_numbers(path, tmp_path):
    with pytest.raises(KeyboardInterrupt), stopped_after(8):
        call("rmk", random_state=None, checkpoint=path)
    rng = np.random.default_rng()
    rng.bit_generator.state = checkpoint_file.read(path)[0].generator
    found = call("rmk", random_state=None, checkpoint=path)
    assert found.info.resumed
    assert_same_digits(found, call("rmk", random_state=rng))


def test_a_finished_fit_keeps_its_file_and_is_not_made_again(path):
    first = call("lca", checkpoint=path)
    stored = path.read_bytes()
    again = call("lca", checkpoint=path)
    assert_same_digits(again, first)
    assert again.info.passes == 2  # for the fingerprint, and for the labels
    assert path.read_bytes() == stored
    with np.load(path, allow_pickle=False) as archive:
        assert set(dict(archive)) == {"checkpoint_format", "header", "data"}
    again.save(path.with_name("model.npz"))
    assert wg.load(path.with_name("model.npz")).info.resumed


@pytest.mark.filterwarnings("ignore::wlcm_gpu.ConvergenceWarning")
def test_the_file_does_not_grow_with_the_iterations(tmp_path):
    for count in (5, 100):
        wg.rmk(
            gapped(),
            3,
            nan_policy="omit",
            n_init=2,
            tol=None,
            max_iter=count,
            random_state=0,
            checkpoint=tmp_path / str(count),
        )
    assert (tmp_path / "100").stat().st_size < 1.1 * (tmp_path / "5").stat().st_size


def test_it_saves_as_it_goes_only_when_it_is_time(path):
    seen = []
    with (
        using(Tuning().replace({"jobs.seconds_between_saves": np.inf})),
        counted(lambda _: seen.append(path.exists())),
    ):
        call("rmk", checkpoint=path)
    assert not any(seen)
    path.unlink()
    with saving_always(), counted(lambda _: seen.append(path.exists())):
        call("rmk", checkpoint=path)
    assert seen[-1]
    assert list(path.parent.iterdir()) == [path]


def assert_refused(path, message, run):
    stored = path.read_bytes()
    with saving_always(), pytest.raises(wg.InputError, match=message):
        run()
    assert path.read_bytes() == stored


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "source", ["shortcuts", "csr", "torch csr", "torch", "streamed", "blocks", "dask"]
)
def test_other_data_are_refused_on_every_source(source, path):
    problem = problem_of(Recipe(("rating",), n_items=24))
    values, store = problem.responses, VARIATIONS[source](problem).store
    weights = 1 + np.arange(len(values)) % 2

    def run(values, weights=weights):
        return lambda: wg.rmk(store(values), 3, sample_weight=weights, checkpoint=path)

    changed, swapped, moved = values.copy(), values.copy(), values.copy()
    changed[700, 20] = np.nextafter(changed[700, 20], 9)
    swapped[[3, 600]] = values[[600, 3]]
    moved[5] = np.roll(values[5], 1)
    with dask.config.set(scheduler="synchronous"):
        run(values)()
        for other in (changed, swapped, moved):
            assert_refused(path, "other data.*values", run(other))
        assert_refused(path, "other data.*shape", run(values[1:], weights[1:]))
        assert_refused(path, "other data.*weights", run(values, weights[::-1].copy()))
        assert_refused(path, "other data.*weights", run(values, None))
        assert run(values.copy())().info.resumed


def test_a_stored_zero_is_not_an_absent_entry(path):
    rows = scipy.sparse.csr_array(ratings())
    rows.data[7] = 0
    wg.rmk(rows, 3, checkpoint=path)
    rows.eliminate_zeros()
    assert_refused(path, "other data", lambda: wg.rmk(rows, 3, checkpoint=path))


@pytest.mark.filterwarnings("ignore:The rows are sparse")
def test_what_an_absent_entry_means_is_compared_as_it_applies(path, tmp_path):
    def run(path=path, **options):
        return lambda: wg.rmk(mostly_unrated(), 2, random_state=0, checkpoint=path, **options)

    earlier = run(absent="missing")()
    for options in ({}, {"absent": "zero"}, {"nan_policy": "omit"}):
        assert_refused(path, "absent was 'missing', and is now 'zero'", run(**options))
    assert run(absent="missing", nan_policy="omit")().info.resumed

    other = tmp_path / "other.npz"
    run(other, init=earlier)()
    assert_refused(other, "absent was 'missing'", run(other, init=earlier, absent="zero"))
    assert run(other, init=earlier, absent="missing")().info.resumed


def test_the_same_rows_may_be_stored_in_another_way(path):
    with pytest.raises(KeyboardInterrupt), stopped_after(9):
        call("rmk", checkpoint=path)
    found = CALLS["rmk"][1](Store(gapped()), random_state=0, checkpoint=path)
    assert found.info.resumed
    np.testing.assert_array_equal(found.labels, call("rmk").labels)


def test_a_fit_that_takes_other_steps_than_its_checkpoint_gets_none_of_their_results(path):
    call("lca", checkpoint=path)
    with using(Tuning().replace(THRESHOLDS)):
        with pytest.warns(RuntimeWarning, match="left the path of its checkpoint"):
            found = call("lca", checkpoint=path)
        assert_same_digits(found, call("lca", checkpoint=path.with_name("other.npz")))


@pytest.mark.parametrize(
    "change",
    [
        {"n_clusters": 2},
        {"random_state": 1},
        {"random_state": None},
        {"random_state": np.random.default_rng(5)},
        {"family": "poisson"},
        {"max_iter": 4000},
        {"shortcuts": False},
        {"kernel": "portable"},
        {"nan_policy": "omit"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_refused(change, path):
    with pytest.raises(KeyboardInterrupt), stopped_after(9):
        call("lca", checkpoint=path)
    name = next(iter(change)).replace("n_clusters", "k")
    assert_refused(
        path, f"other options: .*{name} was", lambda: call("lca", checkpoint=path, **change)
    )


def test_another_function_start_or_release_is_refused(path, monkeypatch):
    first, other = (wg.rmk(ratings()[own], 3) for own in (slice(700), slice(700, None)))
    wg.rmk(ratings(), 3, init=first, checkpoint=path)
    assert_refused(
        path, "was rmk, and is now sck", lambda: wg.sck(ratings(), 3, init=first, checkpoint=path)
    )
    assert_refused(path, "init was", lambda: wg.rmk(ratings(), 3, init=other, checkpoint=path))
    monkeypatch.setattr(checkpoint_file, "__version__", "99")
    assert_refused(
        path, "another version", lambda: wg.rmk(ratings(), 3, init=first, checkpoint=path)
    )


def test_a_damaged_file_or_another_file_is_refused(path):
    fit = call("rmk", checkpoint=path)
    whole = path.read_bytes()
    places = len(whole) // 5, len(whole) - 600
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    fit.save(path)
    for content in (path.read_bytes(), whole[:-40], *flipped, b"id,q1\n1,2\n", b""):
        path.write_bytes(content)
        assert_refused(
            path, "damaged, or is not a checkpoint", lambda: call("rmk", checkpoint=path)
        )


@pytest.mark.parametrize("intruder", ["checkpoint", "model"])
def test_a_file_that_appears_during_the_fit_is_not_replaced(intruder, path, tmp_path):
    other = tmp_path / "other.npz"
    fit = wg.rmk(ratings(), 2, checkpoint=other)
    if intruder == "model":
        fit.save(other)
    stored = other.read_bytes()
    with (
        stopped_after(3, lambda: other.replace(path)),
        pytest.warns(RuntimeWarning, match="something else has been written"),
    ):
        wg.rmk(ratings(), 3, checkpoint=path)
    assert path.read_bytes() == stored


def test_a_save_that_was_killed_leaves_nothing_for_long(path):
    scratch, kept = (path.with_name(name) for name in (".0123abcd-run.npz", ".my-own-run.npz"))
    scratch.touch()
    kept.touch()
    wg.rmk(ratings(), 3, checkpoint=path)
    assert set(path.parent.iterdir()) == {path, kept}


def test_a_checkpoint_is_never_unpickled(path, tmp_path):
    class Touching:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    np.savez(path, checkpoint_format=1, header=np.array([Touching()]), data=0)
    assert_refused(path, "not a checkpoint", lambda: call("rmk", checkpoint=path))
    assert not (tmp_path / "touched").exists()


def test_a_path_that_cannot_be_written_fails_before_any_pass(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "absent" / "run.npz", tmp_path / "file" / "run.npz", tmp_path):
        with counted() as passes, pytest.raises(wg.InputError, match=r"be written|is a folder"):
            call("lca", checkpoint=path)
        assert not passes
    with pytest.raises(wg.InputTypeError, match="pass a path"):
        call("lca", checkpoint=True)


def test_bad_input_leaves_no_checkpoint_to_refuse_the_mended_call(path):
    with pytest.raises(wg.InputError, match="NaN"):
        wg.rmk(gapped(), 3, checkpoint=path)
    assert not path.exists()


def test_a_full_disk_spoils_neither_the_fit_nor_the_file(path, monkeypatch):
    with pytest.raises(KeyboardInterrupt), stopped_after(9):
        call("rmk", checkpoint=path)
    stored = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with saving_always(), pytest.warns(RuntimeWarning, match="could not be saved") as caught:
        assert_same_digits(call("rmk", checkpoint=path), call("rmk"))
    assert len(caught) == 1
    assert path.read_bytes() == stored
    assert list(path.parent.iterdir()) == [path]


def test_a_signal_saves_and_then_reaches_the_callers_own_handler(path):
    saved = []

    def own(number, frame):
        saved.append(path.exists())

    before = signal.signal(signal.SIGTERM, own), signal.getsignal(signal.SIGINT)
    try:
        with stopped_after(9, lambda: signal.raise_signal(signal.SIGTERM)):
            call("rmk", checkpoint=path)
        assert saved == [True]
        assert signal.getsignal(signal.SIGTERM) is own
        assert signal.getsignal(signal.SIGINT) is before[1]
    finally:
        signal.signal(signal.SIGTERM, before[0])


def test_the_rows_are_let_go_when_the_fit_ends(path):
    rows = ratings().copy()
    alive = weakref.ref(rows)
    gc.disable()
    try:
        wg.rmk(rows, 3, checkpoint=path)
        del rows
        assert alive() is None
    finally:
        gc.enable()


def test_a_fit_in_another_thread_keeps_its_checkpoint(path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(call, "rmk", checkpoint=path).result()
    assert call("rmk", checkpoint=path).info.resumed


def test_a_checkpoint_is_no_saved_model(tmp_path):
    wg.rmk([[1, 2], [2, 2], [9, 9]], 2, checkpoint=tmp_path / "run.npz")
    with pytest.raises(wg.InputError, match="it is a checkpoint"):
        wg.load(tmp_path / "run.npz")


def test_a_later_step_never_takes_the_place_of_one_that_was_not_saved(path):
    with pytest.warns(RuntimeWarning, match="could not be saved"):
        call("rmk", checkpoint=Slot(path, 1))
    assert not path.exists()
