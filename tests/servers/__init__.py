"""Real Conductor and lakeFS servers for tests, driven by plain HTTP so that they can judge the product.

Each is found by its URL setting, else started from a local program, else started in Docker. Failing all
three, its tests are skipped and the run's last lines say why. `python -m tests.servers` keeps a pair
running, which saves their start-up time on every run.

Conductor keeps its data in a throw-away PostgreSQL cluster where PostgreSQL is installed, and else in SQLite.

Settings, all for tests only:

    PERAGO_TEST_CONDUCTOR_URL               a running Conductor, with /api; tests leave their data in it
    PERAGO_TEST_SQLITE_CONDUCTOR_URL        likewise for the variants in `conductor.py`, which
    PERAGO_TEST_UNINDEXED_CONDUCTOR_URL     `python -m tests.servers sqlite unindexed old` keeps running
    PERAGO_TEST_OLD_CONDUCTOR_URL
    PERAGO_TEST_LAKEFS_URL                  a running lakeFS, likewise
    PERAGO_TEST_LAKEFS_ACCESS_KEY_ID        its keys, unless they are the harness's own
    PERAGO_TEST_LAKEFS_SECRET_ACCESS_KEY
    PERAGO_TEST_MAVEN_URL                   a Maven repository to get Conductor from, where there is no mvn
    PERAGO_TEST_CACHE                       where Conductor's jar is kept; default ~/.cache/perago-tests
    PERAGO_TEST_SAGAS                       how many failing sagas `test_exactly_once.py` plays; default 40
    PERAGO_TEST_REQUIRE                     servers whose absence is a failure: "conductor,postgresql,lakefs"
"""

from tests.servers.conductor import Conductor
from tests.servers.lakefs import LakeFS
from tests.servers.launch import OUTER_ENV, Unavailable, free_port

__all__ = ["OUTER_ENV", "Conductor", "LakeFS", "Unavailable", "free_port"]
