//! The stored bytes themselves: that they are as specified, and that no change to them goes unnoticed.

use std::fs;

use super::*;
use crate::format::frame::Frame;
use crate::format::{document, table};

fn small_chain() -> (Scratch, Files) {
    let mut scratch = Scratch::new();
    let mut files =
        Files::from([("a".into(), [page(2), page(0), page(4)].concat()), ("b".into(), b"hello".into())]);
    scratch.back_up(&files, Compression::FAST, 1, 8);
    files.insert("a".into(), [page(2), page(6), page(0), vec![7; 10]].concat());
    scratch.back_up(&files, Compression::FAST, 1, 8);
    (scratch, files)
}

#[test]
fn every_flipped_byte_and_every_truncation_is_found_and_never_read_as_data() {
    let (scratch, files) = small_chain();
    for (depth, key) in (1..).zip(&scratch.keys) {
        let path = scratch.directory.path().join(key);
        let original = fs::read(&path).unwrap();
        for at in 0..original.len() {
            let mut flipped = original.clone();
            flipped[at] ^= 1 << (at % 8);
            for damaged in [&flipped[..], &original[..at]] {
                fs::write(&path, damaged).unwrap();
                let verdict = scratch.open(depth).and_then(|chain| verify(&chain));
                assert!(matches!(verdict, Err(Error::Damaged { .. })), "{key} at {at}: {verdict:?}");
                assert!(
                    scratch.open(2).and_then(|chain| read_all(&chain)).map_or(true, |read| read == files)
                );
            }
        }
        fs::write(&path, original).unwrap();
    }
}

/// Walks a part front to back as `docs/format.md` describes it. Returns each record's offset, kind and payload.
fn walk(bytes: &[u8]) -> Vec<(usize, u8, &[u8])> {
    assert_eq!(
        (&bytes[..12], &bytes[188..192]),
        (&b"PGTHAWBK\x01\0\0\0"[..], &crc32fast::hash(&bytes[..188]).to_le_bytes()[..])
    );
    let (mut records, mut at) = (Vec::new(), 192);
    while at < bytes.len() {
        let end = at + 12 + u32::from_le_bytes(bytes[at + 8..at + 12].try_into().unwrap()) as usize;
        let covered =
            [&bytes[16..32], &bytes[12..16], &(at as u64).to_le_bytes(), &bytes[at + 4..end]].concat();
        assert_eq!(bytes[at..at + 4], crc32fast::hash(&covered).to_le_bytes());
        assert_eq!((&bytes[at + 4..at + 6], bytes[at + 7]), (&[0xF7, b'T'][..], 1));
        records.push((at, bytes[at + 6], &bytes[at + 12..end]));
        at = end;
    }
    records
}

#[test]
fn a_backup_can_be_read_front_to_back_without_its_maps() {
    let (scratch, _) = small_chain();
    let bytes = fs::read(scratch.directory.path().join("b1")).unwrap();
    let records = walk(&bytes);
    assert_eq!(records.iter().map(|(_, kind, _)| *kind).collect::<Vec<_>>(), [1, 2, 4, 3, 5, 6, 7, 8]);
    assert_eq!(records[0].2[..6], [1, b'a', 2, 1, 1, Codec::Zstd as u8]);
    assert_eq!(Frame::parse(records[0].2).unwrap().data.unpack().unwrap(), [page(6), vec![7; 10]].concat());
    assert_eq!(records[1].2, [1, b'a', 2, 1]);
}

#[test]
fn intact_frames_that_have_changed_places_are_refused() {
    let mut scratch = Scratch::new();
    scratch.back_up(
        &Files::from([("t".into(), (1..=16).flat_map(page).collect())]),
        Compression::NONE,
        1,
        16,
    );
    let path = scratch.directory.path().join("b0");
    let mut bytes = fs::read(&path).unwrap();
    let starts: Vec<usize> = walk(&bytes).iter().map(|(at, ..)| *at).collect();
    bytes[starts[0]..starts[2]].rotate_left(starts[1] - starts[0]);
    fs::write(&path, bytes).unwrap();
    assert_eq!(
        read_all(&scratch.open(1).unwrap()).unwrap_err().to_string(),
        "b0 is damaged: page 0 of t: the record at offset 192 fails its checksum"
    );
}

#[test]
fn an_unknown_required_feature_is_refused_by_name() {
    let (scratch, _) = small_chain();
    let path = scratch.directory.path().join("b0");
    let mut bytes = fs::read(&path).unwrap();
    bytes[64..72].copy_from_slice(b"hologram");
    let crc = crc32fast::hash(&bytes[..188]);
    bytes[188..192].copy_from_slice(&crc.to_le_bytes());
    fs::write(&path, bytes).unwrap();
    assert_eq!(
        scratch.open(1).err().unwrap().to_string(),
        "b0 needs the feature \"hologram\", which this pgthaw does not know\nhint: use a newer pgthaw"
    );
}

#[test]
fn a_chain_needs_its_own_parent() {
    let ((scratch, _), (other, _)) = (small_chain(), small_chain());
    fs::copy(other.directory.path().join("b0"), scratch.directory.path().join("b0")).unwrap();
    assert!(matches!(scratch.open(2), Err(Error::MissingParent { .. })));
}

#[test]
fn a_file_table_cannot_lead_outside_the_destination() {
    let entry = |path: &str, kind| Entry::new(path, kind, 0o600);
    for entries in [
        vec![entry("../x", EntryKind::File)],
        vec![entry("/etc/x", EntryKind::File)],
        vec![entry("l", EntryKind::Link), entry("l/x", EntryKind::File)],
        vec![entry("x", EntryKind::Link), entry("x", EntryKind::File)],
    ] {
        assert!(table::decode(&table::encode(&entries)).is_err(), "{entries:?}");
    }
}

#[test]
fn every_flipped_byte_in_a_control_record_is_found() {
    let control = Control::new(Status::Ok, Scratch::new().back_up(&Files::new(), Compression::NONE, 1, 1));
    let bytes = document::encode("CONTROL", &control).unwrap();
    assert_eq!(document::decode("CONTROL", &bytes), Ok(control));
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(
            matches!(document::decode::<Control>("CONTROL", &flipped), Err(error::Flaw::Damaged(_))),
            "{at}"
        );
    }
}
