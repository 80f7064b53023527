//! Each key's current value, from its last whole state and the effects since.

use std::collections::BTreeMap;

use serde::Serialize;

use super::deadline::Deadline;
use super::item::Item;
use super::json::{Json, Stored};
use crate::Result;
use crate::codec::{Encoded, EncodedBuf, Encoding};
use crate::format::frame::{Change, Record};
use crate::format::{Row, TableId, TableInfo};
use crate::store::install::replay_effect;
use crate::time::Time;
use crate::timestamp::Stamps;
use crate::types::{Balance, Counter, DataType, Lww, MultiValue, Register, Set};

/// Nothing is decoded until it is known to be current.
pub(in crate::tool::inspect) struct Values {
    tables: BTreeMap<TableId, BTreeMap<Identity, Current>>,
    /// By which deadlines are judged.
    now: Time,
}

/// An owned [`Encoded::identity`].
type Identity = (Box<[u8]>, bool);

struct Current {
    key_encoding: Encoding,
    state: Option<EncodedBuf>,
    effects: Vec<(Stamps, EncodedBuf)>,
    deadline: Time,
}

#[derive(Serialize)]
pub(super) struct ValueLine<'a> {
    table: &'a str,
    key: Stored<'a>,
    #[serde(flatten)]
    contents: Contents<'a>,
    #[serde(skip_serializing_if = "Deadline::is_none")]
    deadline: Deadline,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Contents<'a> {
    Value {
        value: Json<Item>,
    },
    /// For a type whose code the tool does not have.
    Stored {
        #[serde(skip_serializing_if = "Option::is_none")]
        state: Option<Stored<'a>>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        effects: Vec<EffectField<'a>>,
    },
}

#[derive(Serialize)]
struct EffectField<'a> {
    st: Json<u64>,
    ct: Json<u64>,
    effect: Stored<'a>,
}

impl Values {
    pub fn at(now: Time) -> Self {
        Self { tables: BTreeMap::new(), now }
    }

    pub(super) fn push(&mut self, Record { stamps, update, .. }: Record<'_>) {
        let keys = self.tables.entry(update.table).or_default();
        let (key, is_readable) = update.key.identity();
        let key = (key.into(), is_readable);
        let (key_encoding, deadline) = (update.key.encoding, update.deadline);
        let with_state = |state| Current { key_encoding, state, effects: Vec::new(), deadline };
        match update.change {
            Change::Absent => drop(keys.remove(&key)),
            Change::State => drop(keys.insert(key, with_state(Some(update.payload.to_buf())))),
            Change::Deadline => {
                if let Some(current) = keys.get_mut(&key) {
                    current.deadline = deadline;
                }
            }
            Change::Effect => {
                let current = keys.entry(key).or_insert_with(|| with_state(None));
                current.effects.push((stamps, update.payload.to_buf()));
                current.deadline = deadline;
            }
        }
    }

    /// Keeps only what [`count`](Self::count) needs. No other type has effects that the tool replays.
    pub fn push_for_counting(&mut self, mut record: Record<'_>, table: &TableInfo) {
        if table.data_type != Set::<Item>::NAME {
            record.update.payload.bytes = &[];
        }
        self.push(record);
    }

    /// How many [`lines`](Self::lines) the table has.
    pub fn count(&self, table: &TableInfo) -> usize {
        let is_emptied = |current: &Current| {
            !current.effects.is_empty() && matches!(current.built_in_value(table), Some(Ok(None)))
        };
        self.unexpired(table).filter(|(_, current)| !is_emptied(current)).count()
    }

    fn unexpired(&self, table: &TableInfo) -> impl Iterator<Item = (&Identity, &Current)> {
        let keys = self.tables.get(&table.id).into_iter().flatten();
        keys.filter(|(_, current)| current.deadline > self.now)
    }

    pub(super) fn key_count(&self) -> u64 {
        self.tables.values().map(|keys| keys.len() as u64).sum()
    }

    pub(super) fn lines<'a>(&'a self, table: &'a TableInfo) -> impl Iterator<Item = ValueLine<'a>> {
        self.unexpired(table).filter_map(|((bytes, _), current)| {
            let contents = match current.built_in_value(table) {
                Some(Ok(value)) => Contents::Value { value: Json(value?) },
                None | Some(Err(_)) => current.as_stored(),
            };
            Some(ValueLine {
                table: &table.name,
                key: Stored(Encoded { encoding: current.key_encoding, bytes }),
                contents,
                deadline: Deadline(current.deadline),
            })
        })
    }
}

impl Current {
    /// `None` if the table's type is not a built-in one.
    fn built_in_value(&self, table: &TableInfo) -> Option<Result<Option<Item>>> {
        let number = |value: i64| Item::from(i128::from(value));
        Some(match table.data_type.as_str() {
            Counter::NAME => self.value::<Counter>(table, number),
            Balance::NAME => self.value::<Balance>(table, number),
            Register::<Item>::NAME => self.value::<Register<Item>>(table, |item| item),
            Lww::<Item>::NAME => self.value::<Lww<Item>>(table, |item| item),
            MultiValue::<Item>::NAME => self.value::<MultiValue<Item>>(table, Item::List),
            Set::<Item>::NAME => {
                self.value::<Set<Item>>(table, |set| Item::List(set.iter().cloned().collect()))
            }
            _ => return None,
        })
    }

    fn value<D: DataType>(
        &self,
        table: &TableInfo,
        to_item: impl FnOnce(D::Value) -> Item,
    ) -> Result<Option<Item>> {
        let row = Row { table, key: None, position: None };
        let mut state =
            self.state.as_ref().map(|it| row.decode_payload(it.as_encoded())).transpose()?;
        for (stamps, effect) in &self.effects {
            let effect = row.decode_payload(effect.as_encoded())?;
            state = replay_effect::<D>(table, state.as_ref(), effect, *stamps)?;
        }
        Ok(state.as_ref().map(D::value).map(to_item))
    }

    fn as_stored(&self) -> Contents<'_> {
        let effects = self.effects.iter().map(|(stamps, effect)| EffectField {
            st: Json(stamps.st.get()),
            ct: Json(stamps.ct.get()),
            effect: Stored(effect.as_encoded()),
        });
        Contents::Stored {
            state: self.state.as_ref().map(|it| Stored(it.as_encoded())),
            effects: effects.collect(),
        }
    }
}
