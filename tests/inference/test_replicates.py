import joblib
import numpy as np
import pytest

from dlreg._inference.resampling import replicates


def uniforms(generator, count):
    return generator.random(count)


def drawn(nrep=23, **options):
    return np.concatenate(replicates.run(uniforms, nrep, chunk_size=5, **options))


def test_a_seed_gives_the_same_distinct_draws_for_any_workers():
    serial = drawn(rng=1)
    assert len(set(serial)) == 23
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_array_equal(drawn(rng=1, n_jobs=3), serial)
    np.testing.assert_array_equal(drawn(rng=np.random.default_rng(1)), serial)
    assert not set(drawn(rng=2)) & set(serial)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_moves_on(make):
    generator = make(0)
    assert not set(drawn(rng=generator)) & set(drawn(rng=generator))


def test_a_backend_that_cannot_stream_keeps_the_order():
    class Plain(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=Plain(nesting_level=0)):
        assert replicates.parallel_map(abs, range(0, -9, -1), n_jobs=2) == list(range(9))


def test_the_bar_is_silent_off_a_terminal_and_counts_replicates(capsys):
    drawn(rng=0)
    assert capsys.readouterr().err == ""
    drawn(rng=0, progress=True, description="draws")
    assert "draws: 100%" in (shown := capsys.readouterr().err)
    assert "23/23" in shown


@pytest.mark.parametrize(
    "bad", [{"nrep": 0}, {"nrep": 2.5}, {"nrep": True}, {"n_jobs": 0}, {"rng": "a"}, {"rng": -1}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        drawn(**bad)
