//! One key's versions, and which of them may go.
//!
//! A version is read by the snapshots after its own commit, up to and including the next one's:
//!
//! ```text
//!  versions    a(3)       b(7)      c(12)      d(20)        e(31)
//!  time     ────┼──────────┼─────────┼──────────┼──────┊─────┼───►
//!  snapshots         5                              horizon
//! ```
//!
//! Here `a` stays for the snapshot at 5, `b` and `c` go, and `d` stays for snapshots yet to come.
//!
//! The newest version sits in the map itself. Anything more is a [`Past`], and every `Past` is owed
//! a visit: it is *queued* until the horizon passes its newest version, and each version that a
//! snapshot then still reads is *parked* until that snapshot ends. So no key is ever searched for,
//! and no version is looked at again until something has changed for it.
//!
//! Deadlines are in the `Past` too, so that a key with none pays nothing. One that holds only the
//! newest version's is owed no visit.
//!
//! Versions that go are moved to a list, `dropped`, for the caller to drop once it holds nothing.

use std::mem;
use std::ops::Range;

use smallvec::SmallVec;

use super::recycled::Recycled;
use crate::Timestamp;
use crate::clock::View;
use crate::sync::KeyHash;
use crate::time::{Moment, Time};

/// A key with fewer old versions than this leaves them to its next visit.
const CROWDED_VERSIONS: usize = if cfg!(anabranch_loom) { 1 } else { 16 };

/// Names a [`Past`] by the write that created it, so that it can be found without a copy of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub hash: KeyHash,
    pub ct: Timestamp,
    pub position: u32,
}

/// Why a key is owed a visit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// It was written. Visit once the horizon has passed that commit.
    Written,
    /// A snapshot reads one of its old versions. Visit once that has ended.
    Read,
    /// It is absent, but a transaction may still conflict with its deletion. Likewise.
    Contested,
}

/// What becomes of a key after its versions were edited.
#[derive(PartialEq, Eq)]
pub(super) enum Outcome {
    Keep,
    Remove,
}

pub(crate) struct Versions<S> {
    newest: Version<S>,
    past: Option<Box<Past<S>>>,
}

pub(super) struct Version<S> {
    ct: Timestamp,
    /// `None` for a deletion.
    state: Option<S>,
}

/// A key's next version.
pub(crate) struct Draft<S> {
    /// `None` for a deletion.
    pub state: Option<S>,
    pub deadline: Time,
    /// Whether the write changed nothing, and so makes no version.
    pub is_void: bool,
}

impl<S> Default for Draft<S> {
    fn default() -> Self {
        Self { state: None, deadline: Time::NEVER, is_void: false }
    }
}

type OldDeadlines = SmallVec<[(Timestamp, Time); 1]>;

pub(super) struct Past<S> {
    ticket: Ticket,
    /// Oldest first.
    versions: SmallVec<[Version<S>; 1]>,
    /// Of the key's newest version.
    deadline: Time,
    /// Of those among `versions` that have one, each after its commit.
    old_deadlines: Option<Box<OldDeadlines>>,
    /// How many of the first versions are each owed a `Reason::Read` visit.
    parked: usize,
    /// Whether a `Reason::Written` visit is owed.
    queued: bool,
    /// Whether a `Reason::Contested` visit is owed.
    contested: bool,
}

impl<S> Versions<S> {
    /// A new key, and its ticket if it must be queued.
    #[inline(always)]
    pub(super) fn first(
        ticket: Ticket,
        state: Option<S>,
        deadline: Time,
    ) -> (Self, Option<Ticket>) {
        let mut versions = Self { newest: Version { ct: ticket.ct, state }, past: None };
        let (is_deletion, mut queued) = (versions.newest.state.is_none(), None);
        if is_deletion || deadline != Time::NEVER {
            let past = versions.past.insert(Box::new(Past::new(ticket)));
            past.deadline = deadline;
            queued = is_deletion.then(|| past.queue()).flatten();
        }
        (versions, queued)
    }

    /// Adds a version, and returns the key's ticket if it must be queued.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        ticket: Ticket,
        state: Option<S>,
        deadline: Time,
        recycled: &Recycled<Past<S>>,
    ) -> Option<Ticket> {
        let past = match &mut self.past {
            Some(past) => past,
            none => none.insert(Past::boxed(ticket, recycled)),
        };
        let replaced = mem::replace(&mut past.deadline, deadline);
        if replaced != Time::NEVER {
            past.old_deadlines.get_or_insert_default().push((self.newest.ct, replaced));
        }
        past.versions.push(mem::replace(&mut self.newest, Version { ct: ticket.ct, state }));
        past.queue()
    }

    #[inline]
    pub(super) fn newest(&self) -> Option<&S> {
        self.newest.state.as_ref()
    }

    #[cfg(feature = "replica")]
    pub(super) fn newest_mut(&mut self) -> Option<&mut S> {
        self.newest.state.as_mut()
    }

    /// That of the newest version.
    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.past.as_ref().map_or(Time::NEVER, |past| past.deadline)
    }

    /// The paper's lookup: the state of the newest version below the snapshot, unless that is overdue.
    #[inline]
    pub(super) fn at(&self, at: Moment) -> Option<&S> {
        if self.newest.ct < at.st && (at.time == Time::ZERO || self.past.is_none()) {
            return self.newest();
        }
        Some(self.with_deadline_at(at)?.0)
    }

    /// `None` if the snapshot does not show the key.
    pub(super) fn deadline_at(&self, at: Moment) -> Option<Time> {
        Some(self.with_deadline_at(at)?.1)
    }

    fn with_deadline_at(&self, at: Moment) -> Option<(&S, Time)> {
        let (version, deadline) = if self.newest.ct < at.st {
            (&self.newest, self.deadline())
        } else {
            let past = self.past.as_ref()?;
            let version = &past.versions[past.read_at(at.st)?];
            (version, old_deadline(past.old_deadlines.as_deref(), version.ct))
        };
        version.state.as_ref().filter(|_| deadline > at.time).map(|state| (state, deadline))
    }

    /// The versions below `st` with their commits, newest first.
    pub(super) fn below(&self, st: Timestamp) -> impl Iterator<Item = (Timestamp, Option<&S>)> {
        let past = self.past.as_ref().map_or(&[][..], |past| &past.versions);
        let past = past[..past.partition_point(|version| version.ct < st)].iter();
        let newest = Some(&self.newest).filter(|version| version.ct < st);
        past.chain(newest).rev().map(|version| (version.ct, version.state.as_ref()))
    }

    /// The states of the last version below `st`, and of the first that is not.
    pub(super) fn around(&self, st: Timestamp) -> [Option<&S>; 2] {
        let past = self.past.as_ref().map_or(&[][..], |past| &past.versions);
        let below = past.partition_point(|it| it.ct < st) + usize::from(self.newest.ct < st);
        let nth = |place| if place == past.len() { Some(&self.newest) } else { past.get(place) };
        [below.checked_sub(1), Some(below)].map(|place| nth(place?)?.state.as_ref())
    }

    /// Oldest first.
    pub(super) fn states(&self) -> impl Iterator<Item = &S> {
        let past = self.past.iter().flat_map(|past| &past.versions);
        past.chain([&self.newest]).filter_map(|version| version.state.as_ref())
    }

    /// The newest commit that wrote the key.
    #[inline]
    pub(super) fn last_write(&self) -> Timestamp {
        self.newest.ct
    }

    /// Takes back the newest version, into `dropped`, unless it is the only one.
    pub(super) fn revoke(&mut self, dropped: &mut Vec<Version<S>>) -> Outcome {
        let Some(past) = &mut self.past else { return Outcome::Remove };
        let Some(replaced) = past.versions.pop() else { return Outcome::Remove };
        past.deadline = old_deadline(past.old_deadlines.as_deref(), replaced.ct);
        remove_deadlines(&mut past.old_deadlines, SmallVec::from_slice(&[replaced.ct]));
        dropped.push(mem::replace(&mut self.newest, replaced));
        Outcome::Keep
    }

    pub(super) fn count(&self) -> usize {
        1 + self.past.as_ref().map_or(0, |past| past.versions.len())
    }

    #[inline]
    pub(super) fn has_ticket(&self, ticket: Ticket) -> bool {
        self.past.as_ref().is_some_and(|past| past.ticket == ticket)
    }

    /// Whether the next push would have to grow a long list.
    #[inline]
    pub(super) fn is_crowded(&self) -> bool {
        let is_full = |versions: &SmallVec<_>| versions.len() == versions.capacity();
        let past = self.past.as_ref();
        past.is_some_and(|past| past.versions.len() >= CROWDED_VERSIONS && is_full(&past.versions))
    }

    /// Prunes, and leaves room for enough pushes to pay for the next pruning.
    pub(super) fn make_room(&mut self, view: &View, dropped: &mut Vec<Version<S>>) {
        if let Some(past) = &mut self.past {
            past.prune(self.newest.ct, view, dropped, &mut |_| ());
            past.versions.reserve(past.versions.len() / 2);
        }
    }

    /// Makes the visit that was owed for `reason` at `at`, and reports any that are owed next.
    pub(super) fn visit(
        &mut self,
        (reason, at): (Reason, Timestamp),
        view: &View,
        (dropped, emptied): (&mut Vec<Version<S>>, &mut Vec<Box<Past<S>>>),
        follow_up: &mut dyn FnMut(Timestamp, Reason),
    ) -> Outcome {
        let newest_ct = self.newest.ct;
        let Some(past) = &mut self.past else { return Outcome::Keep };
        let kept_for = &mut |reader| follow_up(reader, Reason::Read);
        match reason {
            // The usual case: every snapshot is past the key's one old version.
            Reason::Written if newest_ct < view.oldest() && past.is_one_unparked_version() => {
                dropped.extend(past.versions.pop().filter(|_| mem::needs_drop::<S>()));
                past.queued = false;
            }
            Reason::Written => {
                past.parked = past.prune(newest_ct, view, dropped, kept_for);
                past.queued = newest_ct >= view.horizon();
                if past.queued {
                    follow_up(newest_ct, Reason::Written);
                }
            }
            Reason::Read => past.unpark(at, newest_ct, view, dropped, kept_for),
            Reason::Contested => past.contested = false,
        }
        self.settle(view, emptied, follow_up)
    }

    /// Gives up the past once it is empty, and a deleted key once nobody can conflict with that.
    fn settle(
        &mut self,
        view: &View,
        emptied: &mut Vec<Box<Past<S>>>,
        follow_up: &mut dyn FnMut(Timestamp, Reason),
    ) -> Outcome {
        let newest_ct = self.newest.ct;
        let Some(past) = &mut self.past else { return Outcome::Keep };
        if past.queued || !past.versions.is_empty() || past.deadline != Time::NEVER {
            past.shrink_if_sparse();
        } else if self.newest.state.is_some() {
            emptied.extend(
                self.past.take().filter(|past| !past.versions.spilled() && !past.contested),
            );
        } else if !past.contested {
            let Some(writer) = view.writer_concurrent_with(newest_ct) else {
                return Outcome::Remove;
            };
            past.contested = true;
            follow_up(writer, Reason::Contested);
        }
        Outcome::Keep
    }
}

impl<S> Past<S> {
    fn new(ticket: Ticket) -> Self {
        Self {
            ticket,
            versions: SmallVec::new(),
            deadline: Time::NEVER,
            old_deadlines: None,
            parked: 0,
            queued: false,
            contested: false,
        }
    }

    fn boxed(ticket: Ticket, recycled: &Recycled<Self>) -> Box<Self> {
        let Some(mut past) = recycled.take() else { return Box::new(Self::new(ticket)) };
        past.ticket = ticket;
        past
    }

    #[inline]
    fn queue(&mut self) -> Option<Ticket> {
        (!mem::replace(&mut self.queued, true)).then_some(self.ticket)
    }

    fn is_one_unparked_version(&self) -> bool {
        self.versions.len() == 1 && self.parked == 0 && self.old_deadlines.is_none()
    }

    fn read_at(&self, st: Timestamp) -> Option<usize> {
        self.versions.partition_point(|version| version.ct < st).checked_sub(1)
    }

    fn replaced_at(&self, index: usize, newest_ct: Timestamp) -> Timestamp {
        self.versions.get(index + 1).map_or(newest_ct, |next| next.ct)
    }

    /// Of the unparked versions that were replaced below the horizon, drops those that nobody reads,
    /// and gives `kept_for` a reader of each other. Returns where those versions now end.
    fn prune(
        &mut self,
        newest_ct: Timestamp,
        view: &View,
        dropped: &mut Vec<Version<S>>,
        kept_for: &mut dyn FnMut(Timestamp),
    ) -> usize {
        let (mut kept, mut examined) = (self.parked, self.parked);
        // Usually no snapshot is among them, and all but the last can be passed over at once.
        let unparked = &self.versions[self.parked..];
        let last =
            unparked.partition_point(|version| version.ct < view.horizon()).saturating_sub(1);
        if last > 0 && view.reader_between(unparked[0].ct, unparked[last].ct).is_none() {
            examined += last;
        }
        while let Some(version) = self.versions.get(examined) {
            let until = self.replaced_at(examined, newest_ct);
            if until >= view.horizon() {
                break;
            }
            // A deletion with nothing before it reads the same as no version at all.
            let matters = kept > 0 || version.state.is_some();
            if let Some(reader) = view.reader_between(version.ct, until).filter(|_| matters) {
                kept_for(reader);
                self.versions.swap(kept, examined);
                kept += 1;
            }
            examined += 1;
        }
        self.forget_deadlines(kept..examined);
        let removed = self.versions.drain(kept..examined);
        if mem::needs_drop::<S>() {
            removed.for_each(|version| dropped.push(version));
        }
        kept
    }

    /// Drops the parked version that the snapshot at `ended` read, or parks it for another reader.
    fn unpark(
        &mut self,
        ended: Timestamp,
        newest_ct: Timestamp,
        view: &View,
        dropped: &mut Vec<Version<S>>,
        kept_for: &mut dyn FnMut(Timestamp),
    ) {
        let Some(index) = self.read_at(ended).filter(|index| *index < self.parked) else { return };
        match view.reader_between(self.versions[index].ct, self.replaced_at(index, newest_ct)) {
            Some(reader) => kept_for(reader),
            None => {
                self.parked -= 1;
                self.forget_deadlines(index..index + 1);
                dropped.push(self.versions.remove(index));
            }
        }
    }

    /// Call it before removing the versions at `places`.
    #[inline]
    fn forget_deadlines(&mut self, places: Range<usize>) {
        if self.old_deadlines.is_some() {
            let going = self.versions[places].iter().map(|version| version.ct).collect();
            remove_deadlines(&mut self.old_deadlines, going);
        }
    }

    fn shrink_if_sparse(&mut self) {
        // A queued key is being written, and will soon use a modest list again.
        let slack = if self.queued { 64 * CROWDED_VERSIONS } else { 1 };
        if self.versions.capacity() > 4 * self.versions.len() + slack {
            self.versions.shrink_to_fit();
        }
    }
}

fn old_deadline(deadlines: Option<&OldDeadlines>, ct: Timestamp) -> Time {
    let Some(deadlines) = deadlines else { return Time::NEVER };
    deadlines
        .binary_search_by_key(&ct, |(ct, _)| *ct)
        .map_or(Time::NEVER, |place| deadlines[place].1)
}

fn remove_deadlines(
    deadlines: &mut Option<Box<OldDeadlines>>,
    mut going: SmallVec<[Timestamp; 4]>,
) {
    let Some(list) = deadlines.as_mut().filter(|_| !going.is_empty()) else { return };
    going.sort_unstable();
    list.retain(|(ct, _)| going.binary_search(ct).is_err());
    if list.is_empty() {
        *deadlines = None;
    } else if list.capacity() > 4 * list.len() {
        list.shrink_to_fit();
    }
}
