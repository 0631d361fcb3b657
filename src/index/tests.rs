//! One suite that both kinds of index pass.

use std::collections::BTreeMap;

use super::*;
use crate::base::fingerprint::Hash;

const KINDS: [IndexKind; 2] = [IndexKind::Hashmap, IndexKind::Backref];
const ALL: ChunkId = ChunkId(0);

fn fingerprint(number: u64) -> Fingerprint {
    Hash::Blake3.of(&number.to_le_bytes())
}

fn index(kind: IndexKind) -> Index {
    Index::new(kind, Device::Scalar)
}

fn fill(index: &Index, count: u64) {
    for number in 1..=count {
        index.insert(&fingerprint(number), ChunkId(number)).unwrap();
    }
}

fn assert_finds_all(index: &Index, count: u64) {
    let batch: Vec<_> = (1..=count).map(fingerprint).collect();
    let mut found = index.candidates(&batch, ALL);
    assert!(found.len() < batch.len() + 20, "too many false candidates");
    found.retain(|&(position, id)| id.0 == position as u64 + 1);
    assert_eq!(found.len(), batch.len());
}

fn follows_a_model(index: &Index) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::new();
    let mut last = (1 << 32) - 500_000;
    for step in 0..60_000 {
        let inserts_in_ten = if step < 30_000 { 8 } else { 1 };
        let some_id = ChunkId(random.u64((1 << 32) - 500_000..=last));
        if random.u8(..10) < inserts_in_ten {
            last += if step % 4000 == 0 { 200_000 } else { 1 } + random.u64(..100);
            // One fingerprint is so popular that it overfills a bucket.
            let number = random.u64(..20_000).saturating_sub(1000);
            model.insert(ChunkId(last), number);
            index.insert(&fingerprint(number), ChunkId(last)).unwrap();
        } else if let Some((&id, &number)) = model.range(some_id..).chain(&model).next() {
            index.remove(&fingerprint(number + 1), id);
            index.remove(&fingerprint(number), id);
            model.remove(&id);
        }
        if step % 500 == 0 {
            let since = if random.bool() { ALL } else { some_id };
            let count = [1, 7, 40, 300][random.usize(..4)];
            let mut numbers: Vec<_> = (0..count).map(|_| random.u64(..20_000)).collect();
            numbers.extend([0, numbers[0]]);
            let mut expected = Vec::new();
            for (&id, number) in model.range(since..) {
                let positions = (0..numbers.len()).filter(|&at| numbers[at] == *number);
                expected.extend(positions.map(|at| (at, id)));
            }
            expected.sort_unstable();
            let batch: Vec<_> = numbers.into_iter().map(fingerprint).collect();
            assert_eq!(index.candidates(&batch, since), expected);
        }
    }
}

#[test]
fn both_kinds_find_what_a_model_finds() {
    for kind in KINDS {
        follows_a_model(&index(kind));
    }
}

#[test]
fn memory_follows_the_number_of_chunks_up_and_down() {
    for (kind, bytes_a_chunk) in [(IndexKind::Hashmap, 14), (IndexKind::Backref, 8)] {
        let index = index(kind);
        let check = |chunks: usize| assert!(index.memory_bytes() <= 4096 + bytes_a_chunk * chunks);
        let count = 100_000;
        for number in 0..count {
            check(number);
            let id = number as u64 + 1;
            index.insert(&fingerprint(id), ChunkId(id)).unwrap();
        }
        for number in 0..count {
            let id = (number * 7919 % count) as u64 + 1;
            index.remove(&fingerprint(id), ChunkId(id));
            check(count - number - 1);
        }
    }
}

#[test]
fn a_hashmap_takes_any_order_and_many_fingerprints_for_one_id() {
    let index = index(IndexKind::Hashmap);
    for (number, id) in [(1, 9), (2, 9), (1, 3)] {
        index.insert(&fingerprint(number), ChunkId(id)).unwrap();
    }
    let found = index.candidates(&[fingerprint(1), fingerprint(2)], ChunkId(4));
    assert_eq!(found, [(0, ChunkId(9)), (1, ChunkId(9))]);
}

#[test]
fn threads_share_a_hashmap() {
    let index = &index(IndexKind::Hashmap);
    std::thread::scope(|scope| {
        for first in 1..=4 {
            scope.spawn(move || {
                for number in (first..=40_000).step_by(4) {
                    index.insert(&fingerprint(number), ChunkId(number)).unwrap();
                }
            });
        }
    });
    assert_finds_all(index, 40_000);
}

#[test]
fn backref_refuses_an_id_out_of_order() {
    let index = index(IndexKind::Backref);
    fill(&index, 5);
    assert!(index.insert(&fingerprint(6), ChunkId(5)).is_err());
}

#[test]
fn the_highest_id_and_the_zero_fingerprint_are_like_any_other() {
    for kind in KINDS {
        let index = index(kind);
        let zero = Fingerprint([0; 32]);
        fill(&index, 100);
        index.remove(&fingerprint(50), ChunkId(50));
        index.insert(&zero, ChunkId::MAX).unwrap();
        assert_eq!(index.candidates(&[zero], ALL), [(0, ChunkId::MAX)]);
        assert!(index.insert(&zero, ChunkId(ChunkId::MAX.0 + 1)).is_err());
    }
}

#[test]
fn first_equal_compares_whole_fingerprints() {
    let a = fingerprint(1);
    let b = fingerprint(2);
    let mut nearly_a = fingerprint(1);
    nearly_a.0[31] ^= 1;
    for kind in KINDS {
        let first = index(kind).first_equal(&[a, b, nearly_a, b, a, nearly_a]);
        assert_eq!(first, [0, 1, 2, 1, 0, 2]);
    }
}

#[test]
fn forgetting_drops_the_older_chunks_alone() {
    for kind in KINDS {
        let index = index(kind);
        fill(&index, 1000);
        index.forget_before(ChunkId(700));
        let batch: Vec<_> = (1..=1000).map(fingerprint).collect();
        let ids: Vec<_> = index
            .candidates(&batch, ALL)
            .iter()
            .map(|(_, id)| id.0)
            .collect();
        assert_eq!(ids, (700..=1000).collect::<Vec<_>>());
    }
}
