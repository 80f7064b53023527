//! Deciding a record of the log, by the Commit rule.

use std::mem;

use super::record::{Fault, LoggedPart};
use crate::clock::Role;
use crate::engine::any_table::AnyTable;
use crate::engine::commit::commit_logged;
use crate::engine::session::Session;
use crate::engine::shared::Core;
use crate::sync::{Arc, surviving_panics};
use crate::time::{Moment, Time};
use crate::types::Refusal;
use crate::{Error, Timestamp};

/// Gives the refusal, or else a checksum of the numbers that the commit left. `parts` has a written one.
pub(crate) fn apply(
    core: &Arc<Core>,
    at: Moment,
    parts: &[(&dyn AnyTable, LoggedPart<'_>)],
    (ct, time): (Timestamp, Time),
) -> Result<Result<u32, Error>, Fault> {
    // Pinning the present is enough, since the log's window keeps all that a record may look back on.
    let mut session = Session::begin(core, Role::Writer);
    (session.at, session.footprint.has_writes) = (at, true);
    for (table, part) in parts {
        table.replicated().read_part(&mut session, part)?;
    }
    if !core.timeline.is_in_use() && session.parts.iter().any(|part| part.sets_deadlines) {
        core.timeline.start();
        core.advance_time();
    }
    // A data type must be deterministic, so every replica meets the same panic. Stopping for it would
    // stop them all for good.
    let decision = surviving_panics("a commit", || commit_logged(&mut session, ct, time));
    let panicked = || Refusal::Rejected("its code panicked").in_table(&session.parts[0].info.name);
    let decision = decision.unwrap_or_else(|| Err(panicked()));
    let checksums = session.parts.iter_mut().map(|part| mem::take(&mut part.ledger.checksum));
    let checksum = checksums.fold(0, u32::wrapping_add);
    surviving_panics("a commit's end", || drop(session));

    match decision {
        Ok(()) => Ok(Ok(checksum)),
        // The log's timestamps ascend, so an inversion would be this replica's own fault.
        Err(refusal) if refusal.is_verdict() && !matches!(refusal, Error::Inversion { .. }) => {
            Ok(Err(refusal))
        }
        Err(failure) => Err(failure.into()),
    }
}
