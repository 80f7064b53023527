//! A replica's whole state after one message, as bytes.
//!
//! ```text
//! snapshot = "ANBS" version  length ledger  (table length frames)*  crc
//! ```
//!
//! The frames are those of a journal. They give each key as it was at the start of the history window,
//! and then every later version, each with its own timestamp. Of a type that ignores what a transaction
//! saw they give only the last, even if that is a deletion.

use std::collections::BTreeMap;

use super::ledger::Ledger;
use super::message::{push_own, read_own};
use crate::engine::AnyTable;
use crate::engine::replicated::Emit;
use crate::format::TableId;
use crate::format::frame::{self, Malformed, push_sized};
use crate::format::wire::{Input, push_bytes, push_number};
use crate::sync::Arc;
use crate::timestamp::Span;
use crate::{Result, codec};

const PREAMBLE: &[u8] = b"ANBS\x01";

/// The caller keeps the ledger's window of history from being collected.
pub(super) fn encode(
    ledger: &Ledger,
    tables: &BTreeMap<TableId, Arc<dyn AnyTable>>,
) -> Result<Vec<u8>> {
    let span = Span { start: ledger.window.start, end: ledger.clock };
    let mut writer = Writer::new(ledger);
    for (id, _) in ledger.tables.iter().filter(|(_, table)| table.is_written) {
        writer.table(*id, |emit| tables[id].replicated().export(span, emit))?;
    }
    Ok(writer.finish())
}

pub(super) struct Writer(Vec<u8>);

impl Writer {
    pub fn new(ledger: &Ledger) -> Self {
        let (mut out, mut bytes) = (PREAMBLE.to_vec(), Vec::new());
        push_own(&mut bytes, &codec::payload(ledger));
        push_bytes(&mut out, &bytes);
        Self(out)
    }

    pub fn table(
        &mut self,
        id: TableId,
        export: impl FnOnce(&mut Emit<'_>) -> Result<()>,
    ) -> Result<()> {
        push_number(&mut self.0, id.0.get().into());
        push_sized(&mut self.0, |out| {
            export(&mut |stamps, update| {
                frame::push_begin(out, stamps);
                frame::push_update(out, update);
                frame::push_commit(out);
                Ok(())
            })
        })
    }

    pub fn finish(mut self) -> Vec<u8> {
        let checksum = crc32fast::hash(&self.0);
        self.0.extend(checksum.to_le_bytes());
        self.0
    }
}

pub(super) struct Snapshot<'a> {
    pub ledger: Ledger,
    /// The frames of each table that has been written.
    pub tables: BTreeMap<TableId, &'a [u8]>,
}

impl<'a> Snapshot<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (body, checksum) = bytes.split_last_chunk().ok_or(Malformed)?;
        let body = body
            .strip_prefix(PREAMBLE)
            .filter(|_| crc32fast::hash(body).to_le_bytes() == *checksum);
        let mut input = Input(body.ok_or(Malformed)?);
        let (ledger, mut tables) = (read_own::<Ledger>(input.sized()?)?, BTreeMap::new());
        if !ledger.is_consistent() {
            return Err(Malformed);
        }
        for table in ledger.tables.values().filter(|table| table.is_written) {
            if input.number()? != u64::from(table.info.id.0.get()) {
                return Err(Malformed);
            }
            tables.insert(table.info.id, input.sized()?);
        }
        if input.is_empty() { Ok(Self { ledger, tables }) } else { Err(Malformed) }
    }
}
