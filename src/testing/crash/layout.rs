//! The files hold what `docs/format.md` says, read here without the engine's decoders. A failure
//! means that the format has changed, and that directories already written may no longer open.

use std::ops::Range;
use std::time::Duration;

use super::fixture::{files_named, open, path_of, started};
use crate::testing::simulated_disk::SimulatedDisk;
use crate::types::{Balance, Counter, DataType, Lww, MultiValue, Register, Set};
use crate::{Database, Isolation, Result, Retention, Table, Transaction};

pub struct Batch {
    pub bytes: Range<usize>,
    pub payload: Range<usize>,
    pub is_seal: bool,
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The batches of an undamaged file.
pub fn batches(file: &[u8]) -> Vec<Batch> {
    let batch_at = |start: usize| {
        let header = file.get(start..start + 48).filter(|it| it.starts_with(b"ANABRNCH"))?;
        let payload = start + 48..start + 48 + number(&header[32..40]) as usize;
        let bytes = start..payload.end.next_multiple_of(512);
        Some(Batch { bytes, payload, is_seal: number(&header[12..16]) == 2 })
    };
    std::iter::successors(batch_at(0), |batch| batch_at(batch.bytes.end)).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}

fn payloads(disk: &SimulatedDisk, prefix: &str) -> Vec<String> {
    let file = &disk.files()[files_named(disk, prefix).last().unwrap()];
    batches(file).into_iter().map(|batch| hex(&file[batch.payload])).collect()
}

/// In an update's form: neither its key nor its payload differs between the encodings.
const COMMON: u8 = 0b10_10_00;

type Edit<D> = fn(&mut Transaction, &Table<u8, D>) -> Result<()>;

/// A new database in which `edit` was committed at timestamp 5, from snapshot 0.
fn after<D: DataType>(edit: Edit<D>) -> (SimulatedDisk, Database) {
    let disk = SimulatedDisk::new(0);
    let db = open(&disk);
    let mut tx = db.begin();
    edit(&mut tx, &db.table("t").unwrap()).unwrap();
    tx.commit_at(5).unwrap();
    (disk, db)
}

/// Requires `edit` of key 9 to be journalled as this change with this payload.
#[track_caller]
fn assert_journalled<D: DataType>(edit: Edit<D>, change: u8, payload: &str) {
    let (disk, _db) = after(edit);
    let length = payload.split_whitespace().count();
    let form = COMMON | change;
    let frame = format!("05 05 01 {form:02x} 01 09 {length:02x} {payload} 00");
    assert_eq!(payloads(&disk, "segment-"), [String::new(), frame.replace("  ", " ")]);
}

#[test]
fn each_built_in_type_has_its_documented_stored_form() {
    let counter = "85 07 07 00 05 06";
    assert_journalled::<Counter>(|tx, table| tx.incr(table, &9, 7), 1, counter);
    assert_journalled::<Balance>(|tx, table| tx.incr(table, &9, 7), 1, counter);
    assert_journalled::<Register<String>>(|tx, table| tx.put(table, &9, "a".into()), 1, "61 61");
    assert_journalled::<Register<String>>(|tx, table| tx.delete(table, &9), 0, "");
    assert_journalled::<Lww<u32>>(|tx, table| tx.put(table, &9, 7), 1, "07");
    assert_journalled::<MultiValue<u32>>(|tx, table| tx.put(table, &9, 7), 1, "81 82 05 07");
}

#[test]
fn a_set_is_journalled_as_a_state_and_then_as_effects_and_checkpointed_as_a_state() {
    let add: Edit<Set<u32>> = |tx, table| tx.add(table, &9, 7);
    assert_journalled(add, 1, &hex(b"\xa2\x65edits\x00\x68elements\x81\x82\x07\x05"));

    let (disk, db) = after(add);
    db.transact(Isolation::Causal, |tx| add(tx, &db.table("t")?)).unwrap();
    let frame = |change: u8, payload: &[u8]| {
        hex(&[&[6, 0, 1, COMMON | change, 1, 9, payload.len() as u8], payload, &[0]].concat())
    };
    let effect = frame(2, b"\xa3\x65clear\xf4\x66remove\x80\x63add\x81\x07");
    assert_eq!(payloads(&disk, "segment-")[2], effect);

    db.checkpoint().unwrap();
    let state = frame(1, b"\xa2\x65edits\x01\x68elements\x81\x82\x07\x06");
    assert_eq!(payloads(&disk, "checkpoint-00000000000000000007"), [state, String::new()]);
}

#[test]
fn a_key_and_a_payload_each_say_which_encoding_they_have() {
    let (disk, db) = after::<Lww<()>>(|tx, table| tx.put(table, &9, ()));
    let table = db.table::<(), Lww<u8>>("other").unwrap();
    db.transact(Isolation::Causal, |tx| tx.put(&table, &(), 7)).unwrap();
    let frames = ["05 05 01 19 01 09 01 f7 00", "06 00 02 25 01 f7 01 07 00"];
    assert_eq!(payloads(&disk, "segment-")[1..], frames);
}

#[test]
fn a_new_table_is_appended_to_the_manifest_twice() {
    let (disk, _db) = after::<Counter>(|tx, table| tx.incr(table, &9, 7));
    let table = hex(b"\xa3\x62id\x01\x64name\x61t\x69data_type\x67counter");
    assert_eq!(payloads(&disk, "anabranch.manifest")[2..], [table.clone(), table]);
}

#[test]
fn each_retention_has_its_documented_stored_form() {
    let forms: [(_, &[u8]); 4] = [
        (Retention::Latest, b"\x66latest"),
        (Retention::Timestamps(3), b"\xa1\x6atimestamps\x03"),
        (Retention::For(Duration::new(1, 2)), b"\xa1\x63for\xa2\x64secs\x01\x65nanos\x02"),
        (Retention::Everything, b"\x6aeverything"),
    ];
    for (retention, form) in forms {
        let (disk, _db) = started(0, |it| it.retention(retention));
        let manifest = &disk.files()[&path_of("anabranch.manifest")];
        assert!(following(manifest, b"\x69retention").starts_with(form), "{retention:?}");
    }
}

/// What follows `key` in `bytes`.
fn following<'a>(bytes: &'a [u8], key: &[u8]) -> &'a [u8] {
    let start = bytes.windows(key.len()).position(|window| window == key);
    &bytes[start.unwrap_or_else(|| panic!("no {} in {}", hex(key), hex(bytes))) + key.len()..]
}

#[test]
fn headers_and_the_manifest_have_their_documented_fields() {
    let (disk, db) = after::<Counter>(|tx, table| tx.incr(table, &9, 7));
    db.close().unwrap();
    let files = disk.files();
    let manifest = &files[&path_of("anabranch.manifest")];
    let segment = &files[&path_of("segment-00000000000000000000")];
    following(manifest, b"\x66tables\x81\xa3\x62id\x01\x64name\x61t\x69data_type\x67counter");
    following(manifest, b"\x6acheckpoint\xf6\x68segments\x81\xa3\x65start\x00");
    following(manifest, b"\x6ahas_header\xf5");
    following(manifest, b"\x6fdurable_through\x06");
    let salt = following(manifest, b"\xa6\x64salt");
    // A CBOR integer takes the fewest of 1, 2, 4 or 8 bytes.
    let salt = &salt[1..=1 << (salt[0] - 0x18)];
    let salt = salt.iter().fold(0, |salt, &byte| salt << 8 | u64::from(byte));

    let version_kind_and_span = |file: &[u8], salt: u64| {
        let fields = |Batch { bytes, .. }| {
            let site = [salt, 0, bytes.start as u64].map(u64::to_le_bytes);
            let batch = &file[bytes];
            let checksums = [&batch[48..], &[&batch[..44], site.as_flattened()].concat()];
            let checksums = checksums.map(|checked| crc32fast::hash(checked).to_le_bytes());
            assert_eq!(&batch[40..48], checksums.as_flattened());
            [8..12, 12..16, 16..24, 24..32].map(|field| number(&batch[field]))
        };
        batches(file).into_iter().map(fields).collect::<Vec<_>>()
    };
    assert_eq!(version_kind_and_span(manifest, 0), [[2, 1, 0, 0]; 2]);
    assert_eq!(version_kind_and_span(segment, salt), [[2, 3, 0, 0], [2, 1, 0, 6], [2, 2, 6, 6]]);
}
