//! Making a cluster's first snapshot out of a directory: a plain database's, or an old cluster's replica's.

use std::collections::BTreeMap;
use std::path::Path;

use super::cache::Cache;
use super::ledger::Ledger;
use super::snapshot::{Snapshot, Writer};
use crate::database::{Declaration, Seed, lacking};
use crate::directory::Directory;
use crate::engine::replicated::Emit;
use crate::format::TableInfo;
use crate::format::frame::for_each_record;
use crate::{Builder, Result, Timestamp};

pub(super) type ExportSeed = fn(&Seed, &TableInfo, Timestamp, &mut Emit<'_>) -> Result<()>;

/// A table that the replica declares, with the code that needs its types.
pub(super) type Declarations = BTreeMap<String, (Declaration, ExportSeed)>;

/// `founded` is the new cluster's ledger.
pub(super) fn first_snapshot(
    settings: &Builder,
    path: &Path,
    declarations: &Declarations,
    founded: Ledger,
) -> Result<Vec<u8>> {
    let disk = settings.clock_and_disk().1;
    if Directory::existing(disk.clone(), path)?.is_a_replicas()? {
        return from_replica(&Cache::open(disk, path)?, declarations, founded);
    }
    let seed = Seed::open(settings, path)?;
    let ledger = founded.seeded(seed.clock(), seed.tables());
    let mut writer = Writer::new(&ledger);
    for table in ledger.tables.values().filter(|table| table.is_written) {
        let export = exporter(declarations, &table.info)?;
        writer
            .table(table.info.id, |emit| export(&seed, &table.info, ledger.clock.back(1), emit))?;
    }
    Ok(writer.finish())
}

fn from_replica(cache: &Cache, declarations: &Declarations, founded: Ledger) -> Result<Vec<u8>> {
    let bytes = cache.read()?.ok_or_else(|| cache.corrupt())?.snapshot;
    let Snapshot { ledger: old, tables } = Snapshot::read(&bytes).map_err(|_| cache.corrupt())?;
    let logged = old.tables.values().map(|table| (table.info.clone(), table.is_written));
    let mut writer = Writer::new(&founded.seeded(old.clock, logged));
    for (id, frames) in tables {
        exporter(declarations, &old.tables[&id].info)?;
        writer.table(id, |emit| {
            for_each_record(frames, |_| cache.corrupt(), |it| emit(it.stamps, it.update))
        })?;
    }
    Ok(writer.finish())
}

fn exporter(declarations: &Declarations, table: &TableInfo) -> Result<ExportSeed> {
    match declarations.get(&table.name) {
        Some((it, export)) if it.declared.data_type == table.data_type => Ok(*export),
        other => Err(lacking(other.map(|it| &it.0), table)),
    }
}
