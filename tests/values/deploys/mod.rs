//! One directory, opened in turn by two versions of a program.

mod collisions;
mod decode_errors;
mod messages;
mod removals;
mod rollbacks;
mod versions;

use anabranch::{Database, Error, Result};

use crate::forms::Form;
use crate::support::commit;
use crate::trial::Tables;

/// Commits to an unrelated table, so that the next checkpoint has something to write.
fn write_elsewhere(db: &Database) {
    let values = Tables::open(db).unwrap().values;
    commit(db, |tx| tx.put(&values, &0, Form::Bare));
}

#[track_caller]
fn checkpoint(db: &Database) {
    write_elsewhere(db);
    db.checkpoint().unwrap();
}

#[track_caller]
fn decode_error<T>(outcome: Result<T>) -> Error {
    match outcome.map(drop) {
        Err(error @ Error::Decode { .. }) => error,
        other => panic!("expected `Decode`, got {other:?}"),
    }
}
