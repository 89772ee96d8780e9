//! Our reading of WAL, against pg_waldump's, or where there is none against the same code in pg_walinspect.

use std::fmt::Write;

use pgthaw_pgformat::paths::Fork;
use pgthaw_pgformat::wal::{Decoder, Event, WalIdentity, WalRecord};
use pgthaw_pgformat::{Lsn, PAGE_SIZE, TimelineId};

use crate::harness::World;

on_every_version!(every_record_is_read_as_pg_waldump_reads_it);

fn ours(record: &WalRecord<'_>) -> String {
    let mut line = format!("{} tx {}", record.lsn, record.xid());
    let time = |micros| jiff::Timestamp::from_microsecond(micros).unwrap().strftime("%F %T%.6f").to_string();
    match record.event() {
        Some(Event::TransactionEnd { xid, time: at, committed }) => {
            write!(line, " {committed} {xid} {}", time(at)).unwrap()
        }
        Some(Event::Prepare { time: at }) => write!(line, " prepare {}", time(at)).unwrap(),
        Some(Event::RestorePoint { name, .. }) => write!(line, " point {}", name.escape_ascii()).unwrap(),
        Some(Event::ParameterChange { limits, .. }) => {
            write!(line, " max_connections={}", limits.max_connections).unwrap()
        }
        Some(Event::CreateTablespace { oid, location, .. }) => {
            write!(line, " {oid} \"{}\"", location.escape_ascii()).unwrap()
        }
        Some(Event::Checkpoint { checkpoint, is_shutdown }) => write!(
            line,
            " {is_shutdown} {} 0:{} {}",
            checkpoint.redo, checkpoint.next_xid, checkpoint.oldest_xid
        )
        .unwrap(),
        Some(Event::RunningTransactions { next_xid, oldest_xid, .. }) => {
            write!(line, " running {next_xid} {oldest_xid}").unwrap()
        }
        _ => {}
    }
    let on_block = |block: pgthaw_pgformat::wal::BlockRef| {
        let fork = match block.fork {
            Fork::Main => "",
            Fork::FreeSpace => "fork fsm ",
            Fork::Visibility => "fork vm ",
            Fork::Init => "fork init ",
        };
        let relation = block.relation;
        write!(
            line,
            " [{}/{}/{} {fork}blk {}]",
            relation.tablespace, relation.database, relation.number, block.block.0
        )
        .unwrap();
    };
    record.blocks(on_block).unwrap();
    line
}

fn theirs(line: &str) -> String {
    let after = |label: &str| line.split_once(label).map(|(_, rest)| rest.trim_start());
    let field = |label: &str| after(label).unwrap().split(',').next().unwrap();
    let mut text = format!("{} tx {}", field("lsn:").parse::<Lsn>().unwrap(), field("tx:"));
    let words: Vec<&str> = after("desc:").unwrap().split(' ').collect();
    let ends = |word: &str| word.starts_with("COMMIT");
    // pg_walinspect leaves out a time's trailing zeros.
    let at = |day: &str, time: &str| {
        format!("{day} {time}").parse::<jiff::civil::DateTime>().unwrap().strftime("%F %T%.6f").to_string()
    };
    match (after("rmgr:").unwrap().split(' ').next().unwrap(), &words[..]) {
        ("Transaction", [word @ ("COMMIT" | "ABORT"), day, time, ..]) => {
            write!(text, " {} {} {}", ends(word), field("tx:"), at(day, time))
        }
        ("Transaction", [word @ ("COMMIT_PREPARED" | "ABORT_PREPARED"), xid, day, time, ..]) => {
            write!(text, " {} {} {}", ends(word), xid.trim_end_matches(':'), at(day, time))
        }
        ("Transaction", ["PREPARE", _, _, day, time, ..]) => write!(text, " prepare {}", at(day, time)),
        ("XLOG", [word @ ("CHECKPOINT_SHUTDOWN" | "CHECKPOINT_ONLINE"), ..]) => {
            let value = |label: &str| after(label).unwrap().split([';', ' ']).next().unwrap();
            let redo: Lsn = value(" redo ").parse().unwrap();
            write!(
                text,
                " {} {redo} {} {}",
                word.ends_with("SHUTDOWN"),
                value("; xid "),
                value("oldest xid ")
            )
        }
        ("Standby", ["RUNNING_XACTS", _, next, _, _, _, oldest, ..]) => {
            write!(text, " running {next} {}", oldest.trim_end_matches(';'))
        }
        ("XLOG", ["RESTORE_POINT", name, ..]) => write!(text, " point {name}"),
        ("XLOG", ["PARAMETER_CHANGE", setting, ..]) => write!(text, " {setting}"),
        ("Tablespace", ["CREATE", oid, location, ..]) => write!(text, " {oid} {location}"),
        _ => Ok(()),
    }
    .unwrap();
    for reference in line.split("blkref #").skip(1) {
        write!(
            text,
            " [{}]",
            reference.split_once("rel ").unwrap().1.split([',', 'F']).next().unwrap().trim()
        )
        .unwrap();
    }
    text
}

fn every_record_is_read_as_pg_waldump_reads_it(major: u32) {
    let world = World::new(major);
    let source =
        world.source_with("--data-checksums --wal-segsize=1", "wal_keep_size = 1GB\nwal_level = logical");
    let start: Lsn = source.sql("SELECT pg_current_wal_insert_lsn()").parse().unwrap();
    source.create_tablespace("other", "space");
    let two_phase = |end| {
        format!(
            "CREATE TABLE gone AS SELECT 1; BEGIN; SAVEPOINT s; DROP TABLE gone; CREATE TABLE made_{end} (id int);
             PREPARE TRANSACTION 'p'; {end} PREPARED 'p';"
        )
    };
    source.sql(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, v text); CREATE UNLOGGED TABLE u (id int PRIMARY KEY);
         INSERT INTO t SELECT id, repeat('x', id % 300) FROM generate_series(1, 5000) id; CHECKPOINT;
         SET wal_compression = pglz; UPDATE t SET v = 'y' WHERE id % 7 = 0; RESET wal_compression; VACUUM t;
         SELECT pg_create_restore_point('here'); SELECT pg_switch_wal(); BEGIN; DELETE FROM t WHERE id = 1; ROLLBACK;
         SELECT pg_replication_origin_create('o'); SELECT pg_replication_origin_session_setup('o'); DELETE FROM t WHERE id = 2;
         SELECT pg_logical_emit_message(true, 'spans segments', repeat('z', 2500000)); {} {}",
        two_phase("COMMIT"),
        two_phase("ROLLBACK")
    ));
    source.stop();
    source.try_start("-c max_connections=123").succeeded();
    source.sql("CHECKPOINT");
    source.stop();

    let files = world.ok("ls source/pg_wal/0*");
    let (identity, _) =
        WalIdentity::of_segment(&std::fs::read(world.path(files.lines().next().unwrap())).unwrap()).unwrap();
    let read = |damaged: Option<Lsn>| {
        let (mut decoder, mut lines) = (Decoder::new(identity, start), Vec::new());
        loop {
            let (first, size) =
                (identity.segment_size.segment_start(decoder.wanted()), identity.segment_size);
            let mut segment =
                std::fs::read(world.path(&format!("source/pg_wal/{}", size.name(TimelineId::FIRST, first))))
                    .unwrap();
            damaged
                .iter()
                .filter(|lsn| size.segment_start(**lsn) == first)
                .for_each(|lsn| segment[size.offset(*lsn) as usize] ^= 1);
            while size.segment_start(decoder.wanted()) == first {
                let page =
                    segment[size.offset(decoder.wanted()) as usize..].first_chunk::<PAGE_SIZE>().unwrap();
                if let Err(broken) = decoder.push(page, |record| lines.push(ours(record))) {
                    return (lines, broken);
                }
            }
        }
    };
    let (lines, _) = read(None);
    let dumped = if world.has_client_tools() {
        world.run(&format!("pg_waldump -p source/pg_wal -s {start}")).stdout
    } else {
        let last = lines.last().unwrap().split(' ').next().unwrap();
        source.start();
        source.sql(&format!(
            "CREATE EXTENSION pg_walinspect;
             SELECT format('rmgr: %s tx: %s, lsn: %s, desc: %s %s %s', resource_manager, xid, start_lsn, record_type,
                           description, replace(regexp_replace(block_ref, ' \\((FPW)[^#]*(blkref|$)', ' \\2', 'g'), 'fork main ', ''))
             FROM pg_get_wal_records_info('{start}', 'FF/0') WHERE start_lsn <= '{last}'"
        )).replace(" blkref", ", blkref").replace("+00", " UTC")
    };
    let expected: Vec<String> = dumped.lines().filter(|line| line.starts_with("rmgr:")).map(theirs).collect();
    assert!(expected.len() > 10_000);
    lines.iter().zip(&expected).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    assert_eq!(lines.len(), expected.len());

    let victim: Lsn = lines[5000].split(' ').next().unwrap().parse().unwrap();
    let (lines, broken) = read(Some(Lsn(victim.0 + 4)));
    assert_eq!((lines.len(), broken.at, broken.reason), (5000, victim, "a WAL record with a wrong checksum"));
}
