BEGIN TRANSACTION;
CREATE TABLE branches (
            repository TEXT, name TEXT, head TEXT NOT NULL, PRIMARY KEY (repository, name));
INSERT INTO "branches" VALUES('local','main','c1f5ba58fcb691d79848a870b35a82f9e9cb626e9da554f0466969d7ff504e5d');
CREATE TABLE commits (
            repository TEXT, id TEXT, parent TEXT, tree TEXT NOT NULL, message TEXT NOT NULL,
            committer TEXT NOT NULL, created INTEGER NOT NULL, metadata TEXT NOT NULL,
            PRIMARY KEY (repository, id));
INSERT INTO "commits" VALUES('local','0f0b2d52dbff114fd518841b5f297760f2ca107a02fe3126dc9a6a1c631aaaf8',NULL,'44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a','Repository created','sample',1797641067,'{}');
INSERT INTO "commits" VALUES('local','2ed3acf7f57f2cee0ba28374b2a7fd422001e442c864f58cb568aac747fd49a3','0f0b2d52dbff114fd518841b5f297760f2ca107a02fe3126dc9a6a1c631aaaf8','197672df43f6ce8f7ab1bf404bc73c1728f002d8b26d2a1922bfe87a87662fac','Staged by perago','sample',1797641067,'{}');
INSERT INTO "commits" VALUES('local','f9e2cc88ac45bfe9f316ca91a43344333036a11f5f5a96c8c7470c9acd24a0a7','0f0b2d52dbff114fd518841b5f297760f2ca107a02fe3126dc9a6a1c631aaaf8','197672df43f6ce8f7ab1bf404bc73c1728f002d8b26d2a1922bfe87a87662fac','First

Made from 0f0b2d52.','sample',1797641067,'{"perago.format": "1", "perago.kind": "transaction", "perago.key": "transaction/0e96cc03eb994626d3b93ebfab736af4", "perago.input_ref": "0f0b2d52dbff114fd518841b5f297760f2ca107a02fe3126dc9a6a1c631aaaf8", "perago.prefix": "/", "perago.publication": "ef87dae0b69b71d4636eca4850d26165", "perago.expected_head": "0f0b2d52dbff114fd518841b5f297760f2ca107a02fe3126dc9a6a1c631aaaf8", "perago.fence": "hard"}');
INSERT INTO "commits" VALUES('local','a38a5018f0206b812d98520da2616400f8f812748d8a1f9a6104bf42622088ae','f9e2cc88ac45bfe9f316ca91a43344333036a11f5f5a96c8c7470c9acd24a0a7','c5a14d9f6b2981c88deab492f5fab0ff5da353d30f8178ca1c1878edbf080a00','Staged by perago','sample',1797641068,'{}');
INSERT INTO "commits" VALUES('local','beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890','f9e2cc88ac45bfe9f316ca91a43344333036a11f5f5a96c8c7470c9acd24a0a7','c5a14d9f6b2981c88deab492f5fab0ff5da353d30f8178ca1c1878edbf080a00','saga.write: write 1 file in notes/

Made from f9e2cc88.
Attempt 1 in run 589013f7-6067-4f7d-aae5-59be8a42bd51 of saga.','sample',1797641068,'{"perago.format": "1", "perago.kind": "publish", "perago.key": "589013f7-6067-4f7d-aae5-59be8a42bd51/write", "perago.input_ref": "f9e2cc88ac45bfe9f316ca91a43344333036a11f5f5a96c8c7470c9acd24a0a7", "perago.prefix": "notes", "perago.task": "saga.write", "perago.workflow": "saga", "perago.workflow_id": "589013f7-6067-4f7d-aae5-59be8a42bd51", "perago.task_id": "589013f7-6067-4f7d-aae5-59be8a42bd51-2", "perago.retry": "0", "perago.scheduled": "1797641067776", "perago.worker": "host-26959-5bc0f1-5", "perago.params_sha256": "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a", "perago.publication": "6a6787f55dc3ecd850921f51cf0d3a30", "perago.expected_head": "f9e2cc88ac45bfe9f316ca91a43344333036a11f5f5a96c8c7470c9acd24a0a7", "perago.fence": "hard"}');
INSERT INTO "commits" VALUES('local','4099b537799745efbfd611b2ba7986807c55d46f2feb2ff8a4e264f16032ab83','beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890','197672df43f6ce8f7ab1bf404bc73c1728f002d8b26d2a1922bfe87a87662fac','Staged by perago','sample',1797641068,'{}');
INSERT INTO "commits" VALUES('local','c1f5ba58fcb691d79848a870b35a82f9e9cb626e9da554f0466969d7ff504e5d','beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890','197672df43f6ce8f7ab1bf404bc73c1728f002d8b26d2a1922bfe87a87662fac','saga.rollback: undo step write

Made from beda762f.
Attempt 1 in run 2e47b5f5-380e-4ba9-9404-23c0a401d185 of saga.rollback.','sample',1797641068,'{"perago.format": "1", "perago.kind": "undo", "perago.key": "2e47b5f5-380e-4ba9-9404-23c0a401d185/write", "perago.input_ref": "beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890", "perago.prefix": "notes", "perago.task": "perago.saga", "perago.workflow": "saga.rollback", "perago.workflow_id": "2e47b5f5-380e-4ba9-9404-23c0a401d185", "perago.task_id": "2e47b5f5-380e-4ba9-9404-23c0a401d185-3", "perago.retry": "0", "perago.scheduled": "1797641068130", "perago.worker": "host-26959-5bc0f1-28", "perago.params_sha256": "44d8a21bdd9fb3c831aff0bf2fa628ccd6fd873f0462a35c07f13d642626395b", "perago.publication": "46ef5b9e11a307e062c1d34f8c8af4b2", "perago.expected_head": "beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890", "perago.fence": "hard", "perago.undoes": "beda762fc0636c31e4ada7e9003b6f94978db97904b1d34f830eaba49145c890"}');
CREATE TABLE protected (repository TEXT, branch TEXT, PRIMARY KEY (repository, branch));
CREATE TABLE staged (
            repository TEXT, branch TEXT, key TEXT, entry TEXT, PRIMARY KEY (repository, branch, key));
CREATE TABLE trees (id TEXT PRIMARY KEY, entries TEXT NOT NULL);
INSERT INTO "trees" VALUES('44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a','{}');
INSERT INTO "trees" VALUES('197672df43f6ce8f7ab1bf404bc73c1728f002d8b26d2a1922bfe87a87662fac','{"run.sh": [10, "a8076d3d28d21e02012b20eaf7dbf75409a6277134439025f282e368e3305abf", true, null], "\u00e9/empty": [0, "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", false, null]}');
INSERT INTO "trees" VALUES('c5a14d9f6b2981c88deab492f5fab0ff5da353d30f8178ca1c1878edbf080a00','{"notes/draft": [7, "c9286ce64890f0af80a419eb30f1002a502690109cf50eb71e0a62d26baa0804", false, null], "run.sh": [10, "a8076d3d28d21e02012b20eaf7dbf75409a6277134439025f282e368e3305abf", true, null], "\u00e9/empty": [0, "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", false, null]}');
COMMIT;
PRAGMA user_version = 1;
