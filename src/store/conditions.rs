//! What a transaction asks of a key besides its effect: a deadline, or a ceiling.

use std::time::Duration;

use crate::time::Time;

#[derive(Clone, Copy)]
pub(crate) enum When {
    At(Time),
    /// Counted from the commit.
    After(Duration),
}

#[derive(Clone, Copy, Default)]
pub(crate) enum DeadlineUpdate {
    #[default]
    Keep,
    Set(When),
    SetIfUnset(When),
}

impl DeadlineUpdate {
    pub const PERSIST: Self = Self::Set(When::At(Time::NEVER));

    fn then(self, later: Self) -> Self {
        match (self, later) {
            (Self::Set(When::At(Time::NEVER)), Self::SetIfUnset(when)) => Self::Set(when),
            (Self::Keep, _) | (_, Self::Set(_)) => later,
            (_, Self::Keep | Self::SetIfUnset(_)) => self,
        }
    }

    fn apply(self, deadline: Time, now: Time) -> Time {
        match self {
            Self::Keep => deadline,
            Self::SetIfUnset(_) if deadline != Time::NEVER => deadline,
            Self::Set(When::At(time)) | Self::SetIfUnset(When::At(time)) => time,
            Self::Set(When::After(wait)) | Self::SetIfUnset(When::After(wait)) => now.plus(wait),
        }
    }
}

/// A transaction's updates to a key's deadline, composed. They are blind, so whether those before its
/// first effect meet a key is known only at the commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Expiry {
    pub if_present: DeadlineUpdate,
    pub if_absent: DeadlineUpdate,
    /// The time by which the transaction's own reads judge the result.
    pub own_time: Time,
    /// Whether to delete the key if it is overdue. Only the sweeper asks for that.
    pub sweeps: bool,
}

impl Expiry {
    pub fn push(&mut self, update: DeadlineUpdate, follows_effect: bool) {
        self.if_present = self.if_present.then(update);
        if follows_effect {
            self.if_absent = self.if_absent.then(update);
        }
    }

    /// The deadline after a commit at `now`, from the one before it. That is `None` for an absent key.
    pub fn apply(&self, before: Option<Time>, now: Time) -> Time {
        match before {
            Some(deadline) => self.if_present.apply(deadline, now),
            None => self.if_absent.apply(Time::NEVER, now),
        }
    }
}

/// The value above which a commit must not raise a key.
pub(crate) struct Ceiling<S> {
    pub limit: i64,
    pub value_of: fn(&S) -> i64,
}

impl<S> Ceiling<S> {
    pub fn is_exceeded(&self, before: Option<&S>, after: Option<&S>) -> bool {
        let [before, after] = [before, after].map(|state| state.map_or(0, self.value_of));
        after > before && after > self.limit
    }
}

pub(crate) struct Conditions<S> {
    pub expiry: Option<Expiry>,
    pub ceiling: Option<Ceiling<S>>,
    #[cfg(feature = "replica")]
    pub verbatim: Option<crate::sync::Arc<Verbatim>>,
}

/// A value as another replica wrote it, kept because this one's type would not give the same bytes.
#[cfg(feature = "replica")]
pub(crate) struct Verbatim {
    pub bytes: crate::codec::EncodedBuf,
    /// What reading it gives, if it does not decode at all.
    pub failure: Option<crate::Error>,
}

impl<S> Default for Conditions<S> {
    fn default() -> Self {
        Self {
            expiry: None,
            ceiling: None,
            #[cfg(feature = "replica")]
            verbatim: None,
        }
    }
}
