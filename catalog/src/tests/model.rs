//! Random histories of a directory, backed up as a chain, against plain vectors.

use proptest::prelude::*;

use super::*;

#[derive(Clone, Debug)]
enum Change {
    WritePages { file: u8, first: usize, seeds: Vec<u8> },
    SetLen { file: u8, len: usize },
    Delete { file: u8 },
}

fn change() -> impl Strategy<Value = Change> {
    // Few distinct seeds make a regrown page often equal to one that was cut off.
    let seeds = prop::collection::vec(0..4u8, 1..20);
    let len = prop_oneof![(0..30usize).prop_map(|pages| pages * PAGE_SIZE), 0..30 * PAGE_SIZE];
    prop_oneof![
        4 => (0..3u8, 0..24usize, seeds).prop_map(|(file, first, seeds)| Change::WritePages { file, first, seeds }),
        3 => (0..3u8, len).prop_map(|(file, len)| Change::SetLen { file, len }),
        1 => (0..3u8).prop_map(|file| Change::Delete { file }),
    ]
}

fn apply(files: &mut Files, change: &Change) {
    match change {
        Change::WritePages { file, first, seeds } => {
            let bytes = files.entry(file.to_string()).or_default();
            let new: Vec<u8> = seeds.iter().flat_map(|seed| page(*seed)).collect();
            bytes.resize(bytes.len().max(first * PAGE_SIZE + new.len()), 0);
            bytes[first * PAGE_SIZE..][..new.len()].copy_from_slice(&new);
        }
        Change::SetLen { file, len } => files.entry(file.to_string()).or_default().resize(*len, 0),
        Change::Delete { file } => drop(files.remove(&file.to_string())),
    }
}

fn compression() -> impl Strategy<Value = Compression> {
    let codec = prop::sample::select(&[Codec::None, Codec::Zlib, Codec::Lz4, Codec::Zstd][..]);
    (codec, 1..4u32).prop_map(|(codec, level)| Compression::new(codec, level).unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150, rng_seed: prop::test_runner::RngSeed::Fixed(2), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn every_backup_of_a_chain_reads_back_as_the_directory_was(
        steps in prop::collection::vec((prop::collection::vec(change(), 0..5), compression(), 1..3usize, 1..20usize), 1..8),
        reads in prop::collection::vec((0..45 * PAGE_SIZE, 0..20 * PAGE_SIZE), 8),
    ) {
        let (mut scratch, mut files, mut history) = (Scratch::new(), Files::new(), Vec::new());
        for (changes, compression, parts, stride) in steps {
            changes.iter().for_each(|change| apply(&mut files, change));
            scratch.back_up(&files, compression, parts, stride);
            history.push(files.clone());
        }
        for (depth, expected) in (1..).zip(&history) {
            let chain = scratch.open(depth).unwrap();
            verify(&chain).unwrap();
            prop_assert!(read_all(&chain).unwrap() == *expected, "depth {}", depth);
            chain.allow_cache(200_000);
            for ((file, _), bytes) in chain.files().zip(expected.values()) {
                for (offset, len) in &reads {
                    let mut buffer = vec![0xAA; *len];
                    let got = chain.read_at(file, *offset as u64, &mut buffer).unwrap();
                    prop_assert!(buffer[..got] == bytes[bytes.len().min(*offset)..bytes.len().min(offset + len)]);
                }
            }
        }
    }
}

#[test]
fn a_delta_stores_only_changed_pages_and_zeros_cost_nothing() {
    let mut scratch = Scratch::new();
    let mut files = Files::from([("t".into(), (1..=100).flat_map(page).collect())]);
    scratch.back_up(&files, Compression::NONE, 1, 64);
    apply_to(&mut files, 3, 201);
    apply_to(&mut files, 90, 203);
    files.get_mut("t").unwrap().resize(5000 * PAGE_SIZE, 0);
    let sizes = scratch.back_up(&files, Compression::NONE, 1, 5000).sizes;
    assert_eq!(
        (sizes.uncompressed_bytes, sizes.pgdata_bytes),
        (2 * PAGE_SIZE as u64, 5000 * PAGE_SIZE as u64)
    );
    assert!(sizes.data_bytes < sizes.uncompressed_bytes + 600, "{sizes:?}");

    fn apply_to(files: &mut Files, at: usize, seed: u8) {
        files.get_mut("t").unwrap()[at * PAGE_SIZE..][..PAGE_SIZE].copy_from_slice(&page(seed));
    }
}

#[test]
fn opening_a_chain_reads_no_map_and_no_frame() {
    let mut scratch = Scratch::new();
    scratch.back_up(&Files::from([("t".into(), page(2).repeat(20_000))]), Compression::FAST, 1, 1000);
    let chain = scratch.open(1).unwrap();
    assert!(chain.stats().bytes_read < 2500, "{}", chain.stats().bytes_read);
    verify(&chain).unwrap();
}

#[test]
fn a_file_with_a_page_left_out_cannot_be_finished() {
    let mut scratch = Scratch::new();
    let info = scratch.back_up(&Files::new(), Compression::NONE, 1, 1);
    let writer =
        BackupWriter::create(scratch.store.clone(), "gap", &info, None, WriterOptions::default()).unwrap();
    let mut packer = writer.packer();
    let file = writer.begin_file(Entry::new("t", EntryKind::File, 0o600), FileRole::Data).unwrap();
    packer.add(&file, 1, &page(1)).unwrap();
    packer.release(file).unwrap();
    assert_eq!(packer.finish().unwrap_err().to_string(), "not every page of \"t\" was read once");
}
