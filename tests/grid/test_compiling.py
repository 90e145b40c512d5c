import numba.core.caching

from grid.compiling import compiled, unchecked


def test_a_loop_runs_where_no_cache_can_be_written(monkeypatch):
    def read_only(locator):
        raise PermissionError

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    loop = compiled(double)
    assert loop(21) == 42
    assert loop.stats.cache_path is None


def test_types_go_unchecked_only_while_there_is_one_kind():
    double = numba.njit(lambda x: 2 * x)
    assert unchecked(double) is double
    assert double(1) == unchecked(double)(1) == 2
    assert unchecked(double) is not double
    assert double(0.25) == unchecked(double)(0.25) == 0.5
