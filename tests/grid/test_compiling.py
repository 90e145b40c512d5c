import numba.core.caching

from grid.compiling import compiled


def test_a_loop_runs_where_no_cache_can_be_written(monkeypatch):
    def read_only(locator):
        raise PermissionError

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    loop = compiled(double)
    assert loop(21) == 42
    assert loop.stats.cache_path is None
