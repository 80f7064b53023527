//! The engine's journal, read back from its files and written as the paper writes records.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Deserialize;

use super::bridge::{Modelled, with_type};
use super::history::History;
use super::play::Reading;
use crate::directory::{Directory, Found, Replay};
use crate::disk::OsDisk;
use crate::format::frame::{Change, Update};
use crate::format::{Row, TableInfo};
use crate::sync::Arc;
use crate::timestamp::Stamps;
use crate::types::DataType;
use crate::{Result, Timestamp};

/// The stored form of a set's effect. No other built-in type journals its effects.
#[derive(Deserialize)]
struct SetEffect {
    clear: bool,
    remove: BTreeSet<String>,
    add: BTreeSet<String>,
}

/// `names` gives each transaction's name by its `ct`.
pub(super) fn show(
    path: &Path,
    history: &History,
    names: &BTreeMap<Timestamp, &str>,
) -> Result<Vec<String>> {
    let dir = Directory::existing(Arc::new(OsDisk), path)?;
    let [manifest, _] = dir.read_manifest_copies()?;
    let manifest = manifest?;

    let mut frames = BTreeMap::<_, Vec<_>>::new();
    Replay::new(&dir, &manifest).all(&mut |found| {
        if let Found::Record(record, _) = found
            && let Some(table) = manifest.tables.iter().find(|it| it.id == record.update.table)
        {
            let Stamps { st, ct } = record.stamps;
            frames.entry((ct, st)).or_default().push(describe(table, record.update, history)?);
        }
        Ok(())
    })?;

    let mut lines = Vec::new();
    for ((ct, st), updates) in frames {
        let name = names[&ct];
        lines.push(format!("Begin({name}, {st})"));
        lines.extend(updates.iter().map(|update| format!("Update({name}, {update})")));
        lines.push(format!("Commit({name}, {st}, {ct})"));
    }
    Ok(lines)
}

fn describe(table: &TableInfo, update: Update<'_>, history: &History) -> Result<String> {
    let row = Row { table, key: None, position: None };
    let key: String = row.decode_key(update.key)?;
    let value = match update.change {
        Change::Absent => None,
        Change::Deadline => return Ok(format!("{key}, deadline")),
        Change::State => with_type!(history.keys[&key], D => {
            Some(D::to_model(D::value(&row.decode_payload(update.payload)?)))
        }),
        Change::Effect => {
            let SetEffect { clear, remove, add } = row.decode_payload(update.payload)?;
            let mut steps = Vec::from_iter(clear.then(|| "delete".to_owned()));
            steps.extend(remove.iter().map(|element| format!("remove {element}")));
            steps.extend(add.iter().map(|element| format!("add {element}")));
            return Ok(format!("{key}, {}", steps.join("; ")));
        }
    };
    Ok(format!("{key}, state {}", Reading::Value(value)))
}
