//! Listing a catalog of many backups, for which only their control records are read.

use pgthaw_catalog::{BackupId, Catalog, StateId};
use pgthaw_storage::LocalStore;

use crate::data::Bench;
use crate::report::{Goal, row};

pub fn measure(bench: &Bench<'_>) {
    let world = bench.world;
    world.ok("pgthaw init -B many; pgthaw add-instance -B many --instance main -D source");
    let open = |name| {
        let store = std::sync::Arc::new(LocalStore::new(&world.path(name)).unwrap());
        Catalog::open(store, None).unwrap().instance(None).unwrap()
    };
    let mut backup = open("cat").control(&"chain".parse().unwrap()).unwrap();
    let many = open("many");
    for _ in 0..1000 {
        let info = &mut backup.info;
        info.start_time += std::time::Duration::from_secs(1);
        info.id = BackupId::at(info.start_time);
        info.parent_state = Some(info.state);
        info.state = StateId::random().unwrap();
        many.save(&backup).unwrap();
    }
    let [shown] = bench.repeat(|_| [bench.time("pgthaw show -B many")]);
    row("`show` of 1,000 backups", &shown, ("Limit", &1.0.into()), "s", Goal::AtMost(0.5));
}
