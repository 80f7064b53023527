//! Batches, frames and the manifest, each alone.

use std::time::Duration;

use super::Verdict;
use super::input::Input;
use super::sample::encoded;
use crate::codec::{Encoded, Encoding};
use crate::format::batch::{Draft, HEADER_BYTES, Header, Kind, Site};
use crate::format::frame::{self, Malformed, Record, Update};
use crate::format::manifest::{Manifest, SegmentInfo};
use crate::format::{FileName, Format, TableId, TableInfo};
use crate::timestamp::Span;
use crate::{Retention, Timestamp};

/// `payload` under valid checksums.
pub(super) fn batch_of(payload: &[u8], span: Span, site: Site) -> Vec<u8> {
    let mut draft = Draft::default();
    draft.push(payload);
    draft.finish(Format::LATEST, Kind::Data, span, site).to_vec()
}

fn read_batch(bytes: &[u8], site: Site) -> Option<(Span, &[u8])> {
    let header = Header::decode(bytes, site)?;
    assert!(header.span.start <= header.span.end && header.batch_bytes() > header.payload_bytes);
    Some((header.span, header.payload(bytes)?))
}

pub(super) fn check_batch(input: &mut Input<'_>) -> Verdict {
    let start = Timestamp::new(input.number() / 4);
    let span = Span { start, end: Timestamp::new(start.get() + u64::from(input.byte())) };
    let site =
        Site { salt: input.number(), file: FileName::Segment(start), offset: input.number() };
    let payload = input.bytes(u8::MAX).repeat(input.below(5).into());
    let batch = batch_of(&payload, span, site);
    assert_eq!(read_batch(&batch, site), Some((span, &payload[..])));
    assert_eq!(read_batch(&batch, Site { offset: site.offset ^ 512, ..site }), None);

    let mut flipped = batch.clone();
    flipped[input.number() as usize % batch.len()] ^= input.byte().max(1);
    assert_eq!(read_batch(&flipped, site), None, "a changed byte went unnoticed");

    // Any kind, span or length, under a valid checksum.
    let mut forged = batch;
    let (at, width) = input.pick([(12, 4), (16, 8), (24, 8), (32, 8)]);
    forged[at..at + width].copy_from_slice(&input.number().to_le_bytes()[..width]);
    let checksum = site.checksum(&forged);
    forged[HEADER_BYTES - 4..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    let forged = input.mangle_one_in(4, forged);
    read_batch(&forged, site).is_some().into()
}

pub(super) fn check_frames(input: &mut Input<'_>) -> Verdict {
    let (mut bytes, mut written) = (Vec::new(), Vec::new());
    for _ in 0..input.below(4) {
        let stamps = input.stamps();
        frame::push_begin(&mut bytes, stamps);
        for _ in 0..input.below(4) {
            let (change, deadline) = input.change();
            let update = Update {
                table: TableId::nth(input.number() as usize),
                change,
                deadline,
                key: Encoded { encoding: input.pick(Encoding::ALL), bytes: input.bytes(8) },
                payload: Encoded { encoding: input.pick(Encoding::ALL), bytes: input.bytes(200) },
            };
            written.push((stamps, update, bytes.len()));
            frame::push_update(&mut bytes, update);
        }
        frame::push_commit(&mut bytes);
    }
    let (read, outcome) = read_frames(&bytes);
    assert!(outcome.is_ok() && read.iter().map(|it| (it.stamps, it.update, it.offset)).eq(written));

    let bytes = input.mangle(bytes.clone());
    let (read, outcome) = read_frames(&bytes);
    for record in read {
        assert!(record.stamps.st <= record.stamps.ct);
        assert!(bytes[record.offset..].starts_with(record.bytes));
        assert!(record.bytes.ends_with(record.update.payload.bytes));
    }
    outcome.is_ok().into()
}

fn read_frames(bytes: &[u8]) -> (Vec<Record<'_>>, Result<(), Malformed>) {
    let mut read = Vec::new();
    let outcome = frame::for_each_record(
        bytes,
        |it| it,
        |record| {
            read.push(*record);
            assert!(read.len() <= bytes.len(), "the records do not end");
            Ok(())
        },
    );
    (read, outcome)
}

/// A consistent manifest of these data types, with no files yet.
pub(super) fn manifest_of(input: &mut Input<'_>, data_types: &[&str]) -> Manifest {
    let length = Duration::new(input.number(), input.byte().into());
    let count = input.number();
    let retention = input.pick([
        Retention::Latest,
        Retention::Everything,
        Retention::Timestamps(count),
        Retention::For(length),
    ]);
    let table = |(earlier, name): (usize, &&str)| TableInfo {
        id: TableId::nth(earlier),
        version: 0,
        migrated_at: Timestamp::ZERO,
        name: earlier.to_string(),
        data_type: (*name).to_owned(),
    };
    let tables = data_types.iter().enumerate().map(table).collect();
    Manifest { tables, ..Manifest::empty(input.number(), retention) }
}

/// A manifest's file, with valid checksums around a mangled payload.
pub(super) fn forged_manifest(input: &mut Input<'_>, manifest: &Manifest) -> Vec<u8> {
    let payload = input.mangle(encoded(manifest));
    let copy = |offset: usize| {
        let site = Site { salt: 0, file: FileName::Manifest, offset: offset as u64 };
        batch_of(&payload, Span { start: Timestamp::ZERO, end: Timestamp::ZERO }, site)
    };
    let first = copy(0);
    let second = copy(first.len());
    [first, second].concat()
}

pub(super) fn check_manifest(input: &mut Input<'_>) -> Verdict {
    let data_types = input.several(4, Input::text);
    let mut manifest = manifest_of(input, &Vec::from_iter(data_types.iter().map(String::as_str)));
    let mut starts = input.several(5, |input| Timestamp::new(input.number() / 4));
    starts.sort_unstable();
    starts.dedup();
    manifest.checkpoint = starts.first().map(|first| first.next());
    let segment = |start| SegmentInfo {
        start,
        started_unix_seconds: input.number(),
        has_header: input.one_in(2),
    };
    manifest.segments = starts.into_iter().map(segment).collect();
    let file = manifest.encode();
    assert_eq!(Manifest::decode(&file), [Ok(manifest.clone()), Ok(manifest.clone())]);

    for copy in Manifest::decode(&input.mangle(file)).into_iter().flatten() {
        assert_eq!(copy, manifest, "a changed manifest went unnoticed");
    }
    check_appended_table(input, &manifest);
    let [forged, _] = Manifest::decode(&forged_manifest(input, &manifest));
    if let Ok(accepted) = &forged {
        assert_eq!(Manifest::decode(&accepted.encode())[0], forged);
        assert!(accepted.segments.iter().all(|it| accepted.names(FileName::Segment(it.start))));
    }
    forged.is_ok().into()
}

/// However the appended bytes are mangled, the table is there whole or not at all.
fn check_appended_table(input: &mut Input<'_>, manifest: &Manifest) {
    let id = TableId::nth(manifest.tables.len());
    let table = TableInfo::new(id, "appended", &input.text());
    let file = manifest.encode();
    let appended = manifest.encode_appended(&table, file.len() as u64);
    let mut longer = Manifest { has_appendix: true, ..manifest.clone() };
    longer.tables.push(table);
    assert_eq!(
        Manifest::decode(&[&file[..], &appended].concat()),
        [Ok(longer.clone()), Ok(longer.clone())]
    );
    for copy in Manifest::decode(&[file, input.mangle(appended)].concat()) {
        assert!(copy.as_ref() == Ok(manifest) || copy.as_ref() == Ok(&longer));
    }
}
