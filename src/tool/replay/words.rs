//! Takes the words of one line, left to right.

use super::mistake::Mistake;
use super::stamp::Stamp;

/// The keywords allowed at some place in a line, and what each means.
pub(super) struct Keywords<T: 'static> {
    pub(super) what: &'static str,
    pub(super) meanings: &'static [(&'static str, T)],
}

impl<T: Copy + PartialEq> Keywords<T> {
    pub(super) fn spelling(&self, meaning: T) -> &'static str {
        self.meanings.iter().find(|(_, m)| *m == meaning).map_or(self.what, |(word, _)| word)
    }

    fn describe(&self) -> String {
        let words: Vec<_> = self.meanings.iter().map(|(word, _)| *word).collect();
        format!("{} ({})", self.what, words.join(", "))
    }
}

pub(super) struct Words<'a> {
    /// Has no white space at either end.
    rest: &'a str,
}

impl<'a> Words<'a> {
    /// Drops the line's comment, and refuses what would make two names differ unseen.
    pub(super) fn of(line: &'a str) -> Result<Self, Mistake> {
        let rest = line.split_once('#').map_or(line, |(code, _)| code).trim();
        if rest.contains([char::REPLACEMENT_CHARACTER, '\0']) {
            return Err(Mistake::Encoding);
        }
        let is_invisible = |c: &char| {
            (c.is_control() && !c.is_whitespace()) || matches!(c, '\u{200b}' | '\u{2060}')
        };
        rest.chars().find(is_invisible).map_or(Ok(Self { rest }), |c| Err(Mistake::Invisible(c)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn word(&mut self, what: &str) -> Result<&'a str, Mistake> {
        if self.is_empty() {
            return Err(Mistake::Missing(what.to_owned()));
        }
        Ok(self.take_until(self.rest.find(char::is_whitespace)))
    }

    pub(super) fn keyword<T: Copy + PartialEq>(&mut self, of: &Keywords<T>) -> Result<T, Mistake> {
        let expected = of.describe();
        let found = self.word(&expected)?;
        let known = of.meanings.iter().find(|(word, _)| word.eq_ignore_ascii_case(found));
        known
            .map(|(_, meaning)| *meaning)
            .ok_or_else(|| Mistake::Unexpected { expected, found: found.to_owned() })
    }

    pub(super) fn number(&mut self) -> Result<i64, Mistake> {
        let word = self.word("a number")?;
        word.parse().map_err(|_| Mistake::Number(word.to_owned()))
    }

    /// Few enough that the engine can hold any sum of two.
    pub(super) fn milliseconds(&mut self) -> Result<u64, Mistake> {
        let word = self.word("a number of milliseconds")?;
        word.parse::<u32>().map(u64::from).map_err(|_| Mistake::Milliseconds(word.to_owned()))
    }

    pub(super) fn next_is_word(&self) -> bool {
        self.rest.starts_with(char::is_alphabetic)
    }

    /// A timestamp, unless the line ends or goes on with a letter.
    pub(super) fn stamp(&mut self) -> Result<Option<Stamp>, Mistake> {
        let end = match self.rest.chars().next() {
            Some('[') => self.rest.find(']').map(|bracket| bracket + 1),
            Some(first) if !first.is_alphabetic() => self.rest.find(char::is_whitespace),
            _ => return Ok(None),
        };
        Ok(Some(self.take_until(end).parse()?))
    }

    pub(super) fn finish(self) -> Result<(), Mistake> {
        if self.is_empty() {
            return Ok(());
        }
        let expected = "the end of the line".to_owned();
        Err(Mistake::Unexpected { expected, found: self.rest.to_owned() })
    }

    fn take_until(&mut self, end: Option<usize>) -> &'a str {
        let (taken, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest.trim_start();
        taken
    }
}
