//! Seeded mutations of sound input, through the fuzzer's own checks.

use super::properties;

use dedupfs::base::ChunkId;
use dedupfs::control::message::{self, Call, Work};
use dedupfs::control::request;
use dedupfs::meta::{Changes, Key, RowsExt, Table, encode};
use dedupfs::pack::Found;
use dedupfs::pack::record::{self, Payload, Record};
use dedupfs::store::config;
use fastrand::Rng;

use crate::faults::simulated::filled;

pub fn mutated(samples: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.usize(..4) {
        // Lengths and tags are mostly near the front.
        let reach = if rng.bool() { 16 } else { usize::MAX };
        let at = rng.usize(..=bytes.len().min(reach));
        let end = bytes.len().min(at + rng.usize(..3));
        match rng.u8(..5) {
            0 => bytes.truncate(at),
            1 => drop(bytes.splice(at..end, [rng.u8(..)])),
            2 => drop(bytes.splice(at..end, vec![0xff; rng.usize(..10)])),
            3 => drop(bytes.splice(at..end, vec![b'9'; rng.usize(..25)])),
            _ => drop(bytes.splice(
                at..end,
                rng.choice(samples).unwrap().iter().copied().take(9),
            )),
        }
    }
    bytes
}

pub fn hold_for_mutations(samples: &[Vec<u8>], property: fn(&[u8])) {
    let mut rng = Rng::with_seed(1);
    for _ in 0..30_000 {
        let bytes = mutated(samples, &mut rng);
        let held = std::panic::catch_unwind(|| property(&bytes));
        assert!(held.is_ok(), "the input was {}", bytes.escape_ascii());
    }
}

#[test]
fn pack_records_of_any_bytes_are_refused_or_read_back() {
    let fs = filled().0.mount().unwrap();
    let (packs, mut records, mut insides) = (fs.store().packs(), Vec::new(), Vec::new());
    for found in packs
        .list()
        .unwrap()
        .iter()
        .flat_map(|pack| packs.scan(pack.start()).unwrap())
    {
        let Ok(Found::Record(_, sound)) = found else {
            panic!("a sound pack has a gap")
        };
        let mut bytes = Vec::new();
        record::write(
            &mut bytes,
            &properties::context(),
            &sound.head,
            Payload::new(sound.payload()),
        );
        records.push(bytes);
        insides.push([&encode(&sound.head)[..], sound.payload()].concat());
    }
    hold_for_mutations(&insides, properties::pack_record);
    let mut rng = Rng::with_seed(2);
    for bytes in std::iter::repeat_with(|| mutated(&records, &mut rng)).take(30_000) {
        let is_sound = records.contains(&bytes);
        assert_eq!(
            Record::parse(bytes, &properties::context()).is_some(),
            is_sound
        );
    }
}

#[test]
fn metadata_rows_of_any_bytes_are_refused_or_read_back() {
    let (fs, mut samples) = (filled().0.mount().unwrap(), Vec::new());
    for table in Table::ALL.map(Key::<()>::new) {
        let mut note = |key: &[u8], value: &[u8]| {
            let mut changes = Changes::default();
            changes.set(table.with(key).raw().clone()[..].into(), Some(value.into()));
            samples.extend([key.to_vec(), value.to_vec(), changes.to_bytes()]);
            Ok(true)
        };
        fs.store().rows().scan_all(&table, &mut note).unwrap();
    }
    hold_for_mutations(&samples, properties::metadata_row);
}

#[test]
fn control_messages_of_any_bytes_are_refused_or_read_back() {
    let mut samples = vec![
        br#"{"Begin":{"stage":"checking","total":7}}"#.to_vec(),
        br"36 25 0:52 / /m\040n rw - fuse.dedupfs /a\134377 rw".to_vec(),
        b"[".repeat(2000),
    ];
    for request in [
        request::Stats {}.into(),
        request::Check {
            suspects: vec![ChunkId(1), ChunkId(2)],
        }
        .into(),
    ] {
        let mut line = Vec::new();
        message::send(&mut line, &Call::V2(Work::Request(request))).unwrap();
        samples.push(line);
    }
    hold_for_mutations(&samples, properties::control_message);
}

#[test]
fn an_endless_control_message_is_refused() {
    let mut endless = std::io::BufReader::new(std::io::repeat(b'x'));
    assert!(message::receive::<Call>(&mut endless).is_err());
}

#[test]
fn sizes_and_options_of_any_bytes_are_refused_or_read_back() {
    let texts = [
        "4096",
        "1.5G",
        "64 KiB",
        "zstd:3",
        "ro,nodev,chunk_size=16K,x-a=b,allow_other",
    ];
    let mut samples = texts.map(Vec::from).to_vec();
    samples.push(filled().0.image().bytes_of(config::FILE));
    hold_for_mutations(&samples, properties::size_or_option);
}
