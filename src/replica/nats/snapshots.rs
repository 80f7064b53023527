//! Snapshots in JetStream's object store.
//!
//! Deleting an object leaves a marker, and a killed upload leaves its chunks. So each object notes where the
//! store's own stream stood when it was begun, and all that is below the oldest one is purged.

use std::io::ErrorKind;

use async_nats::jetstream::Context;
use async_nats::jetstream::object_store::{
    self, GetErrorKind, ObjectInfo, ObjectMetadata, ObjectStore,
};
use async_nats::jetstream::stream::Stream;
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::client::{Cause, REQUEST};
use crate::replica::log::{ClusterId, Position, SnapshotName};
use crate::sync::Arc;

/// Each is a synced write, and waits for the one before.
const CHUNK_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub(super) struct Snapshots {
    store: ObjectStore,
    stream: Stream,
}

impl Snapshots {
    pub async fn open(context: &Context, name: &str, copies: usize) -> Result<Self, Cause> {
        let config = object_store::Config {
            bucket: name.to_owned(),
            num_replicas: copies,
            ..Default::default()
        };
        let store = match context.get_object_store(name).await {
            Ok(store) => store,
            Err(_) => context.create_object_store(config).await?,
        };
        Ok(Self { store, stream: context.get_stream(format!("OBJ_{name}")).await? })
    }

    /// Each of its requests has a timeout.
    pub async fn put(self, name: SnapshotName, bytes: Arc<Vec<u8>>) -> Result<(), Cause> {
        let begun_after = self.stream.get_info().await?.state.last_sequence;
        let metadata = ObjectMetadata {
            name: name.to_string(),
            description: Some(begun_after.to_string()),
            chunk_size: Some(CHUNK_BYTES),
            ..ObjectMetadata::default()
        };
        Ok(self.store.put(metadata, &mut &bytes[..]).await.map(drop)?)
    }

    pub async fn get(self, name: SnapshotName) -> Result<Option<Vec<u8>>, Cause> {
        let mut object = match timeout(REQUEST, self.store.get(name.to_string())).await? {
            Err(cause) if cause.kind() == GetErrorKind::NotFound => return Ok(None),
            object => object?,
        };
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(object.info.size + 1)?;
        while bytes.len() <= object.info.size {
            match timeout(2 * REQUEST, object.read_buf(&mut bytes)).await? {
                Ok(0) => return Ok(Some(bytes)),
                Ok(_) => {}
                Err(cause) if cause.kind() == ErrorKind::InvalidData => break,
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(None)
    }

    async fn list(&self) -> Result<Vec<ObjectInfo>, Cause> {
        Ok(self.store.list().await?.try_collect().await?)
    }

    pub async fn names(self) -> Result<Vec<SnapshotName>, Cause> {
        Ok(self.list().await?.iter().filter_map(|object| parse(&object.name)).collect())
    }

    pub async fn remove(self, names: Vec<SnapshotName>) -> Result<(), Cause> {
        for name in names {
            self.store.delete(name.to_string()).await?;
        }
        let begun_after = |object: &ObjectInfo| object.description.as_ref()?.parse::<u64>().ok();
        // `None` is the least, so an object that is not ours stops this.
        if let Some(sequence) =
            self.list().await?.iter().map(begun_after).min().flatten().filter(|it| *it > 0)
        {
            self.stream.purge().sequence(sequence + 1).await?;
        }
        Ok(())
    }
}

fn parse(name: &str) -> Option<SnapshotName> {
    let (position, cluster) = name.split_once('-')?;
    Some(SnapshotName {
        position: Position(position.parse().ok()?),
        cluster: ClusterId(u64::from_str_radix(cluster, 16).ok()?),
    })
}
