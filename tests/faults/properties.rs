//! What must hold for each parser, whatever its input. The fuzzer and the quick property tests in
//! `tests/faults/parsers.rs` both call these.

use dedupfs::base::text;
use dedupfs::cli::mount_options::MountOptions;
use dedupfs::control::message::{self, Call, Reply};
use dedupfs::control::mounts;
use dedupfs::fs::directory::Entry;
use dedupfs::fs::extents::{self, Segment};
use dedupfs::fs::snapshot::Snapshot;
use dedupfs::fs::snapshot::leaf::{Portable, renumber};
use dedupfs::fs::{Ino, Inode};
use dedupfs::meta::{Changes, decode, encode};
use dedupfs::pack::PackId;
use dedupfs::pack::codec;
use dedupfs::pack::record::{self, Context, Head, Payload, Record};
use dedupfs::store::descriptor::{Descriptor, Totals};
use dedupfs::store::image::Listed;
use dedupfs::store::{Compression, StoreConfig};
use dedupfs::transfer::calls::{self, frame::Frame};
use dedupfs::transfer::message::{Message, pack_leaf, unpack_leaf};
use dedupfs::transfer::wire::Link;

pub fn context() -> Context {
    Context {
        cipher: None,
        salt: [7; 16],
        at: PackId(1).start(),
    }
}

/// The input is tried as a record, a patch, and the head and payload of one with a right checksum.
pub fn pack_record(bytes: &[u8]) {
    if let Some(record) = Record::parse(bytes.to_vec(), &context()) {
        assert!(bytes.ends_with(record.payload()));
    }
    if let Some((&size, patch)) = bytes.split_first() {
        let patched = codec::patch::apply(patch, &[bytes, &[1; 300]], size.into());
        assert!(patched.is_none_or(|patched| patched.len() == usize::from(size)));
    }
    let Ok(head) = decode::<Head>(bytes) else {
        return;
    };
    let payload = bytes.get(encode(&head).len()..).unwrap_or_default();
    let mut written = Vec::new();
    record::write(&mut written, &context(), &head, Payload::new(payload));
    let elsewhere = Context {
        at: PackId(2).start(),
        ..context()
    };
    assert!(Record::parse(written.clone(), &elsewhere).is_none());
    let record = Record::parse(written, &context()).expect("a written record reads back");
    assert_eq!((&record.head, record.payload()), (&head, payload));
    if let Head::Chunk(chunk) = head
        && let Some(decoded) = codec::decode(chunk.codec, payload, &[bytes], chunk.size as usize)
    {
        assert_eq!(decoded.len(), chunk.size as usize);
    }
}

pub fn metadata_row(bytes: &[u8]) {
    macro_rules! reads_back {
        ($($type:ty),*) => {$(
            if let Ok(value) = decode::<$type>(bytes) {
                let encoded = encode(&value);
                assert!(encoded.len() <= bytes.len());
                assert_eq!(encode(&decode::<$type>(&encoded).unwrap()), encoded);
            }
        )*};
    }
    reads_back!(Inode, Entry, Segment, Descriptor, Totals, Listed);
    // An older row ends before the last two fields, which take a byte each when they are empty.
    if let Ok(snapshot) = decode::<Snapshot>(bytes) {
        assert!(encode(&snapshot).len() <= bytes.len() + 2);
        assert_eq!(decode::<Snapshot>(&encode(&snapshot)).unwrap(), snapshot);
    }
    if let Ok(inode) = decode::<Inode>(bytes) {
        let _ = std::time::SystemTime::from(inode.mtime);
    }
    let number = Ino::parse_key(bytes).map_or(0, |(ino, ..)| ino.0);
    if let Ok(Segment::Own(packed)) = decode(bytes)
        && let Ok(extents) = extents::unpack(&packed, number)
    {
        let row = extents::segment_range(number);
        assert!(
            extents
                .iter()
                .all(|extent| row.start <= extent.offset && extent.end() <= row.end)
        );
        assert!(extents.is_sorted_by(|a, b| a.end() <= b.offset));
    }
    if let Ok(changes) = Changes::from_bytes(bytes) {
        assert!(changes.iter().all(|(key, _)| !key.is_empty()));
        assert!(
            Changes::from_bytes(&changes.to_bytes())
                .unwrap()
                .iter()
                .eq(changes.iter())
        );
    }
}

pub fn control_message(bytes: &[u8]) {
    if let Ok(request) = message::receive::<Call>(&mut &bytes[..]) {
        let mut line = Vec::new();
        message::send(&mut line, &request).unwrap();
        let again: Call = message::receive(&mut &line[..]).unwrap();
        assert_eq!(format!("{again:?}"), format!("{request:?}"));
    }
    let _ = message::receive::<Reply>(&mut &bytes[..]);
    assert!(mounts::parse(bytes).len() <= bytes.len());
}

/// The input is tried as a stream, as one message, as a call, and as what a leaf's message holds.
pub fn transfer_message(bytes: &[u8]) {
    let first_of = |stream: &[u8]| Link::new(stream, std::io::sink()).receive().ok();
    first_of(bytes);
    let framed = [
        &b"dedupfs transfer 2\n"[..],
        &(bytes.len() as u32).to_le_bytes(),
        bytes,
    ]
    .concat();
    if let Some(message) = first_of(&framed) {
        let mut again = Vec::new();
        Link::new(std::io::empty(), &mut again)
            .send(&message)
            .unwrap();
        if let Message::Leaf { packed, .. } = &message {
            let _ = unpack_leaf(packed);
        }
        assert_eq!(first_of(&again), Some(message));
    }
    if let Ok(body) = Frame::receive(&mut &bytes[..], 1 << 16).and_then(|it| it.into_body(1 << 16))
    {
        assert!(body.len() <= 1 << 16);
    }
    if let Ok(call) = decode::<calls::Call>(bytes) {
        let encoded = encode(&call);
        assert_eq!(encode(&decode::<calls::Call>(&encoded).unwrap()), encoded);
    }
    if let Ok(leaf) = decode::<Portable>(bytes) {
        assert!(
            unpack_leaf(&pack_leaf(&leaf).unwrap())
                .ok()
                .is_none_or(|again| again == leaf)
        );
        let rows = leaf.rows.iter().map(|(key, value)| (&key[..], &value[..]));
        let _ = renumber(rows, |extent| Ok(extent.source.chunk));
    }
}

pub fn size_or_option(bytes: &[u8]) {
    let _ = StoreConfig::parse(bytes);
    assert!(!text::printable_bytes(bytes).contains(char::is_control));
    let text = String::from_utf8_lossy(bytes);
    if let Ok(size) = text::parse_size(&text) {
        assert_eq!(text::parse_size(&text::exact_size(size)), Ok(size));
    }
    if let Ok(compression) = text.parse::<Compression>() {
        assert_eq!(compression.to_string().parse(), Ok(compression));
    }
    if let Ok(options) = MountOptions::parse(&text, &["chunk-size", "compression"]) {
        assert!(options.flags.iter().all(|flag| flag.starts_with("--")));
    }
}
