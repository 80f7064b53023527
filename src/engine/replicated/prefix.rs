//! A tuple's leading fields as they come from the log, where their own type is not known.
//!
//! Putting them in the place of a key's leading fields gives a key, which the table can compare.

use std::cmp::Ordering;

use crate::codec::{self, Encoded, Encoding, Reader, Token};
use crate::format::frame::Malformed;
use crate::store::{ReplicatedStore, Store};
use crate::sync::Arc;
use crate::types::DataType;
use crate::{Key, TuplePrefix};

pub(super) struct LoggedPrefix<K, D: DataType> {
    count: usize,
    fields: Vec<u8>,
    store: Arc<ReplicatedStore<K, D>>,
}

impl<K: Key, D: DataType> LoggedPrefix<K, D> {
    pub fn new(list: &[u8], store: Arc<ReplicatedStore<K, D>>) -> Result<Self, Malformed> {
        let mut reader = Reader::new(list);
        let Ok(Token::List(count)) = reader.token() else { return Err(Malformed) };
        Ok(Self { count, fields: reader.rest.to_vec(), store })
    }

    fn put_into(&self, key: &K) -> Option<K> {
        let mut bytes = Vec::new();
        let encoding = codec::encode(&mut bytes, &codec::key(key), None).ok()?;
        let mut reader = Reader::new(&bytes);
        reader.token().ok().filter(|_| encoding != Encoding::Compact)?;
        let head = &bytes[..bytes.len() - reader.rest.len()];
        (0..self.count).try_for_each(|_| reader.item().map(drop)).ok()?;
        let bytes = &[head, &self.fields, reader.rest].concat();
        codec::decode(Encoded { encoding: Encoding::Readable, bytes }).ok()
    }
}

impl<K: Key, D: DataType> TuplePrefix<K> for LoggedPrefix<K, D> {
    /// A key that cannot be taken apart counts as having the prefix, which can only add conflicts.
    fn locate(&self, key: &K) -> Ordering {
        let Some(inside) = self.put_into(key).filter(|inside| inside != key) else {
            return Ordering::Equal;
        };
        match self.store.versions().sort(2, &|place| [key, &inside][place]).as_deref() {
            Some([0, 1]) => Ordering::Less,
            _ => Ordering::Greater,
        }
    }

    fn encoded(&self) -> Option<Vec<u8>> {
        None
    }
}
