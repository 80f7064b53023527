//! All that the log decides, apart from the rows: the clock, the members, the tables, the history
//! window and when a snapshot is due. It is a function of the log alone, and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Not;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::log::{ClusterId, Entry, Position, SnapshotName};
use super::message::{Mark, MemberId, Message, Rules};
use crate::engine::Declared;
use crate::format::{TableId, TableInfo};
use crate::time::Time;
use crate::{Limit, Timestamp};

/// A message counts as at least this large, so that small ones cannot pile up.
const MIN_MESSAGE_BYTES: u64 = 1 << 10;
/// A snapshot is due once the log has grown by this many times its size.
const LOG_PER_SNAPSHOT: u64 = 4;
const KEPT_SNAPSHOTS: usize = 2;
/// No count ever gets here, not even a clock that a caller has moved, and from here none can overflow.
const UNREACHED: u64 = Timestamp::MAX_CHOSEN.get() / 2 * 3;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Ledger {
    pub cluster: ClusterId,
    pub rules: Rules,
    pub position: Position,
    /// Of the message there.
    pub digest: u32,
    pub hash: u32,
    pub time: Time,
    /// It is even and commits are odd, so a timestamp says whether it is a commit's or a snapshot's.
    pub clock: Timestamp,
    pub window: Window,
    pub members: BTreeMap<MemberId, Member>,
    last_departure: Position,
    pub tables: BTreeMap<TableId, LoggedTable>,
    used_ids: usize,
    /// Ascending.
    pub snapshots: Vec<Position>,
    snapshot_bytes: u64,
    unsaved_bytes: u64,
}

/// The history that every replica keeps: the last epoch, and the one that is running.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Window {
    pub start: Timestamp,
    epoch_start: Timestamp,
    epoch_began: Time,
    epoch_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Member {
    pub next_batch: u64,
    pub silence: Duration,
    #[serde(default, skip_serializing_if = "Not::not")]
    has_dissented: bool,
    tables: BTreeMap<String, Declared>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LoggedTable {
    pub info: TableInfo,
    /// From then on a replica needs its types.
    pub is_written: bool,
    /// From then on a replica needs it ordered.
    pub has_guarded_ranges: bool,
    pub is_declared_by_all: bool,
    pub is_ordered_by_all: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admission {
    /// It is its member's next batch.
    Next,
    Join,
    Dropped,
}

/// Why a declaration is refused.
pub(super) enum Objection {
    /// It lacks this table, or has it with another data type or without its order.
    Lacks(TableInfo),
    TooMany(TableInfo),
}

impl Ledger {
    pub fn founded(cluster: ClusterId, rules: Rules) -> Self {
        Self { cluster, rules, ..Self::default() }
    }

    /// One whose first snapshot is at or just after `clock`, and has these tables, each perhaps with rows.
    pub fn seeded(
        self,
        clock: Timestamp,
        tables: impl IntoIterator<Item = (TableInfo, bool)>,
    ) -> Self {
        let clock = Timestamp::new(clock.next().get().next_multiple_of(2));
        let logged = |(info, is_written): (TableInfo, bool)| {
            let info = TableInfo { migrated_at: Timestamp::ZERO, ..info };
            (info.id, LoggedTable { is_written, ..LoggedTable::new(info) })
        };
        let tables: BTreeMap<_, _> = tables.into_iter().map(logged).collect();
        let used_ids = tables.keys().last().map_or(0, |id| id.0.get() as usize);
        let window = Window { start: clock, epoch_start: clock, ..Window::default() };
        Self { clock, window, tables, used_ids, ..self }
    }

    /// Whether a log could have led to it. One that was read must be, or applying more could panic.
    pub fn is_consistent(&self) -> bool {
        let Self { clock, window, .. } = self;
        let counts = [clock.get(), window.epoch_bytes, self.unsaved_bytes];
        let batches = self.members.values().map(|member| member.next_batch);
        let has_its_id = |(id, table): (&TableId, &LoggedTable)| {
            *id == table.info.id && *id < TableId::nth(self.used_ids)
        };
        let names: BTreeSet<_> = self.infos().map(|info| &info.name).collect();
        counts.into_iter().chain(batches).all(|count| count < UNREACHED)
            && clock.get().is_multiple_of(2)
            && self.time <= Time::LAST
            && [window.start, window.epoch_start, *clock].is_sorted()
            && self.used_ids <= TableId::MAX_COUNT
            && self.tables.iter().all(has_its_id)
            && names.len() == self.tables.len()
    }

    pub fn mark(&self) -> Mark {
        Mark { cluster: self.cluster, position: self.position, hash: self.hash }
    }

    pub fn snapshot_name(&self) -> SnapshotName {
        SnapshotName { position: self.position, cluster: self.cluster }
    }

    pub fn infos(&self) -> impl Iterator<Item = &TableInfo> {
        self.tables.values().map(|table| &table.info)
    }

    /// Moves on to a message, and says what is to become of its records.
    pub fn admit(&mut self, entry: &Entry, message: &Message<'_>) -> Admission {
        let elapsed = Duration::from_nanos(entry.time.nanos().saturating_sub(self.time.nanos()));
        (self.position, self.time) = (entry.position, entry.time.clamp(self.time, Time::LAST));
        self.expel_the_silent(elapsed, message.batch.member);
        match self.members.get_mut(&message.batch.member) {
            Some(member) if member.next_batch == message.batch.number => {
                member.next_batch += 1;
                Admission::Next
            }
            Some(_) => Admission::Dropped,
            // A join that knows of no departure since could be a late copy, from a member that has left.
            None if message.batch.number == 0 && message.mark.position >= self.last_departure => {
                Admission::Join
            }
            None => Admission::Dropped,
        }
    }

    fn expel_the_silent(&mut self, elapsed: Duration, sender: MemberId) {
        // While the log itself was silent, nobody could have been heard.
        let (elapsed, count) = (elapsed.min(self.rules.lease / 3), self.members.len());
        self.members.retain(|id, member| {
            member.silence =
                if *id == sender { Duration::ZERO } else { member.silence.saturating_add(elapsed) };
            member.silence <= self.rules.lease
        });
        if self.members.len() < count {
            self.note_departure();
        }
    }

    /// Says whether those that go on are no longer most of the members, and so may be the wrong ones.
    pub fn note_dissent(&mut self, sender: MemberId) -> bool {
        let Some(member) = self.members.get_mut(&sender) else { return false };
        member.has_dissented = true;
        2 * self.members.values().filter(|it| it.has_dissented).count() >= self.members.len()
    }

    pub fn leave(&mut self, member: MemberId) {
        self.members.remove(&member);
        self.note_departure();
    }

    fn note_departure(&mut self) {
        self.last_departure = self.position;
        self.count_declarations();
    }

    pub fn join(&mut self, id: MemberId, declared: Vec<Declared>) -> Result<(), Objection> {
        let tables: BTreeMap<_, _> = declared.into_iter().map(|it| (it.name.clone(), it)).collect();
        let member = Member { next_batch: 1, tables, ..Member::default() };
        let is_lacking =
            |table: &&LoggedTable| table.is_written && member.declaration_of(table).is_none();
        let outcome = match self.tables.values().find(is_lacking) {
            Some(table) => Err(Objection::Lacks(table.info.clone())),
            None => self.create_all(member.tables.values()),
        };
        match outcome {
            Ok(()) => _ = self.members.insert(id, member),
            // Or a late copy of this join could succeed, after its replica has given up.
            Err(_) => self.last_departure = self.position,
        }
        self.count_declarations();
        outcome
    }

    pub fn declare(&mut self, id: MemberId, declared: Declared) -> Result<(), Objection> {
        self.create_all([&declared].into_iter())?;
        if let Some(member) = self.members.get_mut(&id) {
            member.tables.insert(declared.name.clone(), declared);
        }
        self.count_declarations();
        Ok(())
    }

    /// Creates those that are not there, unless any is refused.
    fn create_all<'a>(
        &mut self,
        declared: impl Iterator<Item = &'a Declared>,
    ) -> Result<(), Objection> {
        let by_name: BTreeMap<_, _> = self.tables.values().map(|it| (&it.info.name, it)).collect();
        let (mut new, mut replaced) = (Vec::new(), Vec::new());
        for it in declared {
            match by_name.get(&it.name) {
                Some(table) if table.is_met_by(it) => continue,
                Some(table) if self.is_in_use(table) => {
                    return Err(Objection::Lacks(table.info.clone()));
                }
                unused => replaced.extend(unused.map(|table| table.info.id)),
            }
            let info =
                TableInfo::new(TableId::nth(self.used_ids + new.len()), &it.name, &it.data_type);
            if self.tables.len() + new.len() >= Limit::Tables.max()
                || self.used_ids + new.len() >= TableId::MAX_COUNT
            {
                return Err(Objection::TooMany(info));
            }
            new.push(info);
        }
        self.tables.retain(|id, _| !replaced.contains(id));
        self.used_ids += new.len();
        self.tables.extend(new.into_iter().map(|info| (info.id, LoggedTable::new(info))));
        Ok(())
    }

    fn is_in_use(&self, table: &LoggedTable) -> bool {
        table.is_written
            || self.members.values().any(|member| member.declaration_of(table).is_some())
    }

    /// Says whether there was such a table.
    pub fn drop_table(&mut self, name: &str) -> bool {
        let count = self.tables.len();
        self.tables.retain(|_, table| table.info.name != name);
        self.tables.len() < count
    }

    fn count_declarations(&mut self) {
        for table in self.tables.values_mut() {
            let declarations: Vec<_> =
                self.members.values().map(|it| it.declaration_of(table)).collect();
            table.is_declared_by_all = declarations.iter().all(Option::is_some);
            table.is_ordered_by_all =
                declarations.iter().all(|it| it.is_some_and(|it| it.is_ordered));
        }
    }

    /// That of the next transaction.
    pub fn issue(&mut self) -> Timestamp {
        let ct = self.clock.next();
        self.clock = ct.next();
        ct
    }

    pub fn note_published(&mut self, position: Position, bytes: u64) {
        if self.snapshots.last().is_none_or(|last| *last < position) {
            self.snapshots.push(position);
            self.snapshots.drain(..self.snapshots.len().saturating_sub(KEPT_SNAPSHOTS));
            self.snapshot_bytes = bytes;
        }
    }

    /// Ends a message of this size, and says whether its sender is to publish a snapshot.
    pub fn end_message(&mut self, bytes: u64, admission: Admission, wants_snapshot: bool) -> bool {
        let (window, rules, clock, time) = (&mut self.window, self.rules, self.clock, self.time);
        window.epoch_bytes += bytes;
        if clock.get().saturating_sub(window.epoch_start.get()) / 2 >= rules.epoch_commits
            || window.epoch_bytes >= rules.epoch_bytes
            || time >= window.epoch_began.plus(rules.epoch_time)
        {
            *window = Window {
                start: window.epoch_start,
                epoch_start: clock,
                epoch_began: time,
                epoch_bytes: 0,
            };
        }
        self.unsaved_bytes += bytes.max(MIN_MESSAGE_BYTES);
        let due_bytes =
            self.rules.snapshot_bytes.max(self.snapshot_bytes.saturating_mul(LOG_PER_SNAPSHOT));
        let is_due =
            wants_snapshot || (admission == Admission::Next && self.unsaved_bytes >= due_bytes);
        if is_due {
            self.unsaved_bytes = 0;
        }
        is_due
    }
}

impl Member {
    fn declaration_of(&self, table: &LoggedTable) -> Option<&Declared> {
        self.tables.get(&table.info.name).filter(|declared| table.is_met_by(declared))
    }
}

impl LoggedTable {
    fn new(info: TableInfo) -> Self {
        Self {
            info,
            is_written: false,
            has_guarded_ranges: false,
            is_declared_by_all: false,
            is_ordered_by_all: false,
        }
    }

    fn is_met_by(&self, declared: &Declared) -> bool {
        declared.data_type == self.info.data_type
            && (declared.is_ordered || !self.has_guarded_ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replica::snapshot::{Snapshot, Writer};

    #[test]
    fn a_snapshot_whose_ledger_no_log_could_give_is_malformed() {
        fn second(ledger: &mut Ledger) -> &mut TableInfo {
            &mut ledger.tables.get_mut(&TableId::nth(1)).unwrap().info
        }

        let is_read = |forge: fn(&mut Ledger)| {
            let table = |(n, name)| (TableInfo::new(TableId::nth(n), name, "counter"), false);
            let tables = ["first", "second"].into_iter().enumerate().map(table);
            let mut ledger = Ledger::default().seeded(Timestamp::MAX_CHOSEN, tables);
            forge(&mut ledger);
            Snapshot::read(&Writer::new(&ledger).finish()).is_ok()
        };
        assert!(is_read(|_| ()));
        let forgeries: [fn(&mut Ledger); _] = [
            |it| it.clock = Timestamp::new(u64::MAX - 1),
            |it| it.clock = it.clock.next(),
            |it| it.clock = it.clock.back(2),
            |it| it.time = Time::NEVER,
            |it| it.window.start = it.clock.next(),
            |it| it.window.epoch_bytes = u64::MAX,
            |it| it.unsaved_bytes = u64::MAX,
            |it| it.members.entry(MemberId(1)).or_default().next_batch = u64::MAX,
            |it| it.used_ids = usize::MAX,
            |it| it.used_ids = 1,
            |it| second(it).id = TableId::nth(0),
            |it| second(it).name = "first".into(),
        ];
        assert_eq!(forgeries.map(is_read), forgeries.map(|_| false));
    }
}
