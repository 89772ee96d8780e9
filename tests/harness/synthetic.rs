//! Clusters and backups that are smaller, or larger, than real ones could be here.

use std::sync::Arc;

use pgthaw_catalog::{BackupWriter, Catalog, Control, Entry, EntryKind, FileRole, StateId, Status, parallel};
use pgthaw_engine::select::Selection;
use pgthaw_storage::LocalStore;

use super::{Server, World};

/// Above any number that a test's server gives a relation.
const FIRST_FILE: usize = 900_000;

impl World {
    /// A source with small segments and no database but `postgres`: 8 MB in all.
    pub fn small_source(&self, init_options: &str, settings: &str) -> Server<'_> {
        self.initdb("source", "--data-checksums --wal-segsize=1", settings);
        self.ok("echo 'UPDATE pg_database SET datistemplate = false;\nDROP DATABASE template0;\nDROP DATABASE template1;' |
                 postgres --single -D source postgres");
        self.ok(&format!("pgthaw init {init_options}; pgthaw add-instance --instance main -D source"));
        self.start("source")
    }

    /// Copies a backup, and adds a relation of this many GiB in which one page in 1,024 is not zeros. Returns the
    /// path of its last file.
    pub fn synthetic_backup(&self, from: &str, id: &str, gibibytes: usize) -> String {
        let instance = Catalog::open(Arc::new(LocalStore::new(&self.path("cat")).unwrap()), None)
            .unwrap()
            .instance(None)
            .unwrap();
        let chain = Selection::in_catalog(instance.clone(), from.parse().ok()).open().unwrap();
        let mut info = chain.info().merged(id.parse().unwrap(), None);
        info.state = StateId::random().unwrap();
        let writer = BackupWriter::create(
            instance.store().clone(),
            &instance.backup_key(&info.id),
            &info,
            None,
            Default::default(),
        )
        .unwrap();
        writer.transcribe(&chain, &|_| true, 1, &|_| Ok(())).unwrap();
        let (path, pages) = (
            |segment| format!("base/5/{}.{segment}", FIRST_FILE - 1),
            [vec![7; 8192], vec![0; 31 * 8192]].concat(),
        );
        let zeros = vec![0; pages.len()];
        let written = parallel::run(parallel::all_cores(), 1..=gibibytes, |segments| {
            let mut packer = writer.packer();
            for segment in segments {
                let file =
                    writer.begin_file(Entry::new(path(segment), EntryKind::File, 0o600), FileRole::Data)?;
                (0..1 << 17).step_by(32).try_for_each(|first| {
                    packer.add(&file, first, if first % 1024 == 0 { &pages } else { &zeros })
                })?;
                packer.release(file)?;
            }
            packer.finish()
        });
        written
            .and_then(|()| writer.finish(&mut info))
            .and_then(|()| instance.save(&Control::new(Status::Done, info)))
            .unwrap();
        path(gibibytes)
    }
}

impl Server<'_> {
    /// Puts this many copies of a small relation's file beside it. Returns their directory within the cluster.
    pub fn copy_relation(&self, relation: &str, count: usize) -> String {
        self.sql("CHECKPOINT");
        let file = self.world.path(&self.file_of(relation));
        for number in FIRST_FILE..FIRST_FILE + count {
            let copy = file.with_file_name(number.to_string());
            std::fs::copy(&file, &copy).unwrap();
            std::os::unix::fs::chown(&copy, Some(self.world.user.uid.as_raw()), None).unwrap();
        }
        "base/5".into()
    }
}
