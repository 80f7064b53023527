//! The grammar of history files. Every mistake is found here, before anything runs.

use std::collections::HashMap;

use super::error::Error;
use super::history::{Action, History, Step, spell};
use super::mistake::Mistake;
use super::stamp::Stamp;
use super::words::{Keywords, Words};
use crate::model::{DataType, Isolation, TxnId, Update};

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Begin,
    Read,
    Assign,
    Incr,
    Add,
    Remove,
    Delete,
    Commit,
    Abort,
    IncrUpTo,
    Expire,
    ExpireAt,
    ExpireIfUnset,
    Persist,
}

const VERBS: Keywords<Verb> = Keywords {
    what: "an action after the transaction's name",
    meanings: &[
        ("begin", Verb::Begin),
        ("read", Verb::Read),
        ("assign", Verb::Assign),
        ("incr", Verb::Incr),
        ("add", Verb::Add),
        ("remove", Verb::Remove),
        ("delete", Verb::Delete),
        ("commit", Verb::Commit),
        ("abort", Verb::Abort),
        ("incr-up-to", Verb::IncrUpTo),
        ("expire", Verb::Expire),
        ("expire-at", Verb::ExpireAt),
        ("expire-if-unset", Verb::ExpireIfUnset),
        ("persist", Verb::Persist),
    ],
};

const TYPES: Keywords<DataType> = Keywords {
    what: "a type",
    meanings: &[
        ("counter", DataType::Counter),
        ("balance", DataType::Balance),
        ("register", DataType::Register),
        ("lww", DataType::Lww),
        ("multi", DataType::Multi),
        ("set", DataType::Set),
    ],
};

const LEVELS: Keywords<Isolation> = Keywords {
    what: "an isolation level",
    meanings: &[
        ("causal", Isolation::Causal),
        ("snapshot", Isolation::Snapshot),
        ("serializable", Isolation::Serializable),
    ],
};

pub(super) fn parse(text: &str) -> Result<History, Error> {
    let mut parser = Parser::default();
    for line in text.lines() {
        parser.line += 1;
        parser.parse_line(line).map_err(|mistake| Error::from(mistake).on_line(parser.line))?;
    }
    Ok(parser.history)
}

/// The lines on which a transaction began and ended.
struct Lifetime {
    id: TxnId,
    began: usize,
    ended: Option<usize>,
}

#[derive(Default)]
struct Parser {
    history: History,
    lifetimes: HashMap<String, Lifetime>,
    line: usize,
}

impl Parser {
    fn parse_line(&mut self, line: &str) -> Result<(), Mistake> {
        let mut words = Words::of(line)?;
        if words.is_empty() {
            return Ok(());
        }
        let first = words.word("a transaction's name")?;
        if first.eq_ignore_ascii_case("key") {
            let key = words.word("a key")?;
            if self.history.keys.insert(key.to_owned(), words.keyword(&TYPES)?).is_some() {
                return Err(Mistake::RedeclaredKey(key.to_owned()));
            }
        } else if first.eq_ignore_ascii_case("lookup") {
            let step = Step::Lookup { key: self.key(&mut words)?, at: self.stamp(&mut words)? };
            self.history.steps.push((self.line, step));
        } else if first.eq_ignore_ascii_case("time") && !words.next_is_word() {
            // Before a verb, `time` is a transaction's name.
            self.history.steps.push((self.line, Step::Time(words.milliseconds()?)));
        } else {
            let verb = words.keyword(&VERBS)?;
            let step = Step::Txn(self.transaction(first, verb)?, self.action(verb, &mut words)?);
            self.history.steps.push((self.line, step));
        }
        words.finish()
    }

    /// The id of transaction `name`, if it is in a state to do `verb`.
    fn transaction(&mut self, name: &str, verb: Verb) -> Result<TxnId, Mistake> {
        let name = name.to_owned();
        match (self.lifetimes.get_mut(&name), verb) {
            (None, Verb::Begin) => {
                let id = TxnId(self.history.names.len());
                self.history.names.push(name.clone());
                self.lifetimes.insert(name, Lifetime { id, began: self.line, ended: None });
                Ok(id)
            }
            (None, _) => Err(Mistake::NotBegun(name)),
            (Some(known), Verb::Begin) => Err(Mistake::AlreadyBegun { name, line: known.began }),
            (Some(&mut Lifetime { ended: Some(line), .. }), _) => {
                Err(Mistake::AlreadyEnded { name, line })
            }
            (Some(running), _) => {
                running.ended = matches!(verb, Verb::Commit | Verb::Abort).then_some(self.line);
                Ok(running.id)
            }
        }
    }

    fn action(&mut self, verb: Verb, words: &mut Words<'_>) -> Result<Action, Mistake> {
        Ok(match verb {
            Verb::Begin => {
                let st = self.stamp(words)?;
                let isolation = (!words.is_empty()).then(|| words.keyword(&LEVELS)).transpose()?;
                Action::Begin { st, isolation: isolation.unwrap_or_default() }
            }
            Verb::Read => Action::Read { key: self.key(words)? },
            Verb::Commit => Action::Commit { ct: self.stamp(words)? },
            Verb::Abort => Action::Abort,
            _ => self.update(verb, words)?,
        })
    }

    fn update(&self, verb: Verb, words: &mut Words<'_>) -> Result<Action, Mistake> {
        let key = self.key(words)?;
        let data_type = self.history.keys[&key];
        let update = match (verb, data_type) {
            (Verb::Assign, DataType::Counter | DataType::Balance) => {
                Update::AssignNumber(words.number()?)
            }
            (Verb::Assign, _) => Update::AssignWord(words.word("a value")?.to_owned()),
            (Verb::Incr, _) => Update::Incr(words.number()?),
            (Verb::Add, _) => Update::Add(words.word("an element")?.to_owned()),
            (Verb::Remove, _) => Update::Remove(words.word("an element")?.to_owned()),
            (Verb::IncrUpTo, _) => {
                Update::IncrUpTo { amount: words.number()?, limit: words.number()? }
            }
            (Verb::Expire, _) => Update::Expire(words.milliseconds()?),
            (Verb::ExpireAt, _) => Update::ExpireAt(words.milliseconds()?),
            (Verb::ExpireIfUnset, _) => Update::ExpireIfUnset(words.milliseconds()?),
            (Verb::Persist, _) => Update::Persist,
            _ => Update::Delete,
        };
        if !data_type.accepts(&update) {
            let (verb, _) = spell(&update);
            return Err(Mistake::WrongType { key, data_type: TYPES.spelling(data_type), verb });
        }
        Ok(Action::Update { key, update })
    }

    fn key(&self, words: &mut Words<'_>) -> Result<String, Mistake> {
        let key = words.word("a key")?.to_owned();
        if self.history.keys.contains_key(&key) {
            Ok(key)
        } else {
            Err(Mistake::UndeclaredKey(key))
        }
    }

    fn stamp(&mut self, words: &mut Words<'_>) -> Result<Option<Stamp>, Mistake> {
        let Some(found) = words.stamp()? else { return Ok(None) };
        let (first, line) =
            self.history.first_stamp.get_or_insert_with(|| (found.clone(), self.line));
        if !found.has_shape_of(first) {
            return Err(Mistake::MixedTimestamps { found, first: first.clone(), line: *line });
        }
        Ok(Some(found))
    }
}
