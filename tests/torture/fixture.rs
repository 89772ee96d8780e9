//! A small catalog of real backups and WAL, the commands that change it, and reading back all that it holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use pgthaw_catalog::{Catalog, Chain, Image, ImageCheck, Instance, KeyFile, Result, WalFile};
use pgthaw_storage::LocalStore;

use crate::harness::{ARCHIVING, Outcome, Server, World};

pub const CHANGES: [(&str, &str); 8] = [
    ("backup", "pgthaw backup --stream --compress -b DELTA --num-segments 2"),
    ("archive-push", "pgthaw archive-push --compress --wal-file-path=$(ls spare/*)"),
    ("merge", "pgthaw merge -i d2 -t merged"),
    ("delete", "pgthaw delete -i full"),
    ("retention", "pgthaw retention --retention-redundancy=1 --delete-expired --delete-wal"),
    ("roll-forward", "pgthaw roll-forward --step 4"),
    ("save", "pgthaw run -i d2 --save saved -- psql -c 'UPDATE t SET v = -v'"),
    ("rekey", "pgthaw rekey --key-file key --new-key-file next"),
];

/// A digest of each image that can be restored, by its state id, and of each WAL segment, by its name.
pub type Holdings = BTreeMap<String, String>;

/// Of every name and byte in an image, each file checked against what the backup read.
pub fn digest(chain: &Chain) -> Result<String> {
    let (mut all, check) = (crc32fast::Hasher::new(), ImageCheck::new(chain));
    chain.entries().iter().for_each(|entry| all.update(&entry.path));
    for (file, entry) in chain.files() {
        let bytes = chain.read_file(&entry.path, u64::MAX)?.unwrap();
        all.update(&bytes);
        check.add(file, 0, &bytes);
        assert!(check.confirm(file).is_ok(), "wrong bytes were read from {}", entry.path.escape_ascii());
    }
    Ok(all.finalize().to_string())
}

pub fn segment_bytes(instance: &Instance, file: WalFile) -> Result<Option<Vec<u8>>> {
    let (Some(reader), mut bytes) = (instance.archive().open(file)?, Vec::new()) else { return Ok(None) };
    reader.copy(
        true,
        |_| (),
        |block| {
            bytes.extend(block);
            Ok::<_, pgthaw_catalog::Error>(())
        },
    )?;
    Ok(Some(bytes))
}

pub struct Fixture<'a> {
    pub world: &'a World,
    pub source: Server<'a>,
    pub is_encrypted: bool,
}

impl<'a> Fixture<'a> {
    /// Two chains, one of them with a branch, and a segment in `spare` that is yet to be archived.
    pub fn new(world: &'a World, is_encrypted: bool) -> Self {
        let source = world.small_source(if is_encrypted { world.encrypt() } else { "" }, ARCHIVING);
        source.sql("CREATE TABLE t AS SELECT n, 0 AS v FROM generate_series(1, 5000) n");
        for (id, options) in [
            ("old", ""),
            ("old1", "-b DELTA"),
            ("full", "--num-segments 2"),
            ("branch", "-b DELTA"),
            ("d1", "-b DELTA --from-full"),
            ("d2", "-b DELTA"),
        ] {
            source.sql("UPDATE t SET v = v + 1 WHERE n % 7 = 0");
            world.backup(id, &format!("--no-sync {options}"));
        }
        // Only the WAL after the last backup is as long as a step of rolling forward.
        source.sql(&"SELECT pg_current_xact_id(); SELECT pg_switch_wal();".repeat(4));
        source.sql("UPDATE t SET v = v + 1 WHERE n % 5 = 0; CHECKPOINT");
        source.archive_wal();
        world.ok("mkdir spare; openssl rand -hex 32 > next");
        source.sql("ALTER SYSTEM SET archive_command = 'test -n \"$(ls ../spare)\" -a ! -e ../spare-all || cp %p ../spare'");
        source.pg_ctl(&format!("-l source.log -o '-p {}' restart", source.port));
        source.archive_wal();
        world.ok("cp -a cat pristine");
        Self { world, source, is_encrypted }
    }

    pub fn changes(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        CHANGES.into_iter().filter(|(name, _)| *name != "rekey" || self.is_encrypted)
    }

    pub fn reset(&self) {
        self.world.ok("rm -r cat; cp -a pristine cat");
    }

    /// With whichever key file opens it.
    pub fn open(&self) -> Result<Instance> {
        let with = |name| {
            let key = self
                .is_encrypted
                .then(|| KeyFile::read(&self.world.path(name), KeyFile::MIN_LEN))
                .transpose()?;
            Catalog::open(Arc::new(LocalStore::new(&self.world.path("cat"))?), key.as_ref())
        };
        with("key").or_else(|_| with("next"))?.instance(Some(&"main".parse().unwrap()))
    }

    /// Panics if anything that looks usable is not.
    pub fn holdings(&self) -> Holdings {
        let (instance, mut holdings) = (self.open().unwrap(), Holdings::new());
        let listing = instance.list().unwrap();
        assert!(listing.unreadable().is_empty(), "{:?}", listing.unreadable());
        for backup in listing.all().iter().filter(|backup| backup.status.is_committed()) {
            let found =
                digest(&instance.open_chain(&listing.usable_lineage(backup).unwrap()).unwrap()).unwrap();
            assert!(
                holdings
                    .insert(backup.info.state.to_string(), found.clone())
                    .is_none_or(|twin| twin == found)
            );
        }
        for (name, _) in instance.archive().positioned_files().unwrap() {
            let bytes = segment_bytes(&instance, WalFile::Segment(name)).unwrap();
            holdings.extend(bytes.map(|bytes| (name.to_string(), crc32fast::hash(&bytes).to_string())));
        }
        holdings
    }
}

/// What a command does when nothing goes wrong.
pub struct Expected<'a> {
    pub name: &'static str,
    pub command: &'static str,
    pub fixture: &'a Fixture<'a>,
    pub before: Holdings,
    pub after: Holdings,
}

impl Expected<'_> {
    fn is_done(&self, now: &Holdings) -> bool {
        match self.name {
            // Each backup has an image of its own.
            "backup" | "roll-forward" | "save" => now.len() >= self.after.len(),
            "rekey" => self.fixture.world.run("pgthaw show --key-file next").code == 0,
            _ => *now == self.after,
        }
    }

    /// Nothing that should stay is lost, success means done, and a second run finishes the work.
    pub fn check(&self, first: &Outcome, what: &str) {
        let now = self.fixture.holdings();
        for (key, digest) in &self.before {
            let is_kept = now.get(key).map_or(!self.after.contains_key(key), |found| found == digest);
            assert!(is_kept, "{what}: {key} is lost: {first:#?}");
        }
        assert!(first.code != 0 || self.is_done(&now), "{what}: it claimed success: {first:#?}");
        let again = self.fixture.world.run(self.command);
        let is_refused =
            ["does not exist", "already has a backup"].iter().any(|why| again.stderr.contains(why));
        let had_nothing_to_do = is_refused && self.is_done(&now);
        assert!(again.code == 0 || had_nothing_to_do, "{what}: {first:#?} {again:#?}");
        assert!(self.is_done(&self.fixture.holdings()), "{what}: still not done: {first:#?} {again:#?}");
        self.check_copy(what);
    }

    /// What was stored from a copy starts, and has the rows that it should.
    fn check_copy(&self, what: &str) {
        let (options, sum) = match self.name {
            "roll-forward" => ("--at latest", "5284"),
            "save" => ("-i saved", "-4284"),
            _ => return,
        };
        let run =
            self.fixture.world.run(&format!("pgthaw run {options} -- psql -Atc 'SELECT sum(v) FROM t'"));
        let is_from_it = self.name == "save" || run.stderr.contains("from backup rolled=");
        assert!(is_from_it && run.stdout.trim() == sum, "{what}: {run:#?}");
        self.fixture.world.assert_no_private_server();
    }
}

impl<'a> Fixture<'a> {
    /// Also returns how many steps the command has.
    pub fn expect(
        &'a self,
        (name, command): (&'static str, &'static str),
        fault: &str,
    ) -> (Expected<'a>, usize) {
        self.reset();
        let (before, run) =
            (self.holdings(), super::faults::Faulty::new(self.world, "cat").run(fault, command));
        let (steps, _) = (run.steps, run.outcome.succeeded());
        (Expected { name, command, fixture: self, before, after: self.holdings() }, steps)
    }
}
