import scipy.linalg  # noqa: F401  (its BLAS is then loaded)
from threadpoolctl import threadpool_info, threadpool_limits

from opfcert.search.threads import matrix_threads


def counts():
    return sorted(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_one_blas_gets_the_spare_threads_and_gives_them_back():
    with threadpool_limits(1):
        with matrix_threads(2):
            assert counts().count(2) == 1
        assert set(counts()) == {1}
