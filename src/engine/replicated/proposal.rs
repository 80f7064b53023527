//! A replica's commit: it sends the transaction to the log, and waits until it has applied that.

use super::record::{self, TRANSACTION};
use crate::engine::access::Scanned;
use crate::engine::link::Request;
use crate::engine::session::Session;
use crate::engine::turns::{Turn, Waiting};
use crate::format::frame::push_sized;
use crate::format::wire::push_number;
use crate::sync::{Arc, surviving_panics};
use crate::{Limit, Result, Timestamp};

pub(in crate::engine) async fn propose(
    session: Session,
    turn: &Turn,
    waiting: Waiting,
    request: fn(Vec<u8>) -> Request,
) -> Result<Timestamp> {
    let core = Arc::clone(&session.core);
    let verdict = async {
        core.check_writable()?;
        if core.turns.is_anyone_queued() {
            let parts = &session.parts;
            let is_written = |table: &str| parts.iter().any(|part| part.has_written_to(table));
            core.turns.give_way(turn, waiting, &is_written).await;
        }
        let record = encode(&session)?;
        surviving_panics("a commit's end", || drop(session));
        core.link().expect("only a replica proposes").submit(request(record)).await
    };
    verdict.await.inspect_err(|error| core.counters.count_refusal(error))
}

fn encode(session: &Session) -> Result<Vec<u8>> {
    let (mut out, mut needs_history) = (Vec::with_capacity(128), false);
    out.extend([TRANSACTION, 0]);
    push_number(&mut out, session.at.st.get());
    push_number(&mut out, session.at.time.nanos());
    for part in &session.parts {
        part.check_gate()?;
        let mut scanned = part.scanned;
        push_number(&mut out, part.info.id.0.get().into());
        needs_history |= push_sized(&mut out, |out| part.buffer.write_logged(out, &mut scanned))?;
        needs_history |= scanned != Scanned::Nothing;
        out.push(record::flags(part.latches.written().next().is_some(), scanned));
        if out.len() > Limit::RecordBytes.max() {
            return Err(part.info.too_large(Limit::RecordBytes));
        }
    }
    out[1] = needs_history.into();
    Ok(out)
}
