//! The stream.
//!
//! Its one subject ends in a random number. If the stream is deleted and made anew, the old cluster's
//! replicas can then neither write to it nor mistake it for theirs.

use std::time::{Duration, Instant};

use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy, StorageType, Stream};
use async_nats::jetstream::{Context, ErrorCode};

use super::client::{Cause, Driver, REQUEST, failed, refusal};
use super::cursor::NatsCursor;
use super::settings::Nats;
use super::snapshots::Snapshots;
use crate::error::Divergence;
use crate::replica::log::{Connection, Cursor, Extent, OnAnswer, Position, SnapshotName};
use crate::sync::{Arc, random, thread};
use crate::{Error, Result};

const OPEN: &str = "open the stream";

struct NatsConnection {
    driver: Driver,
    context: Context,
    stream: Stream,
    subject: String,
    snapshots: Snapshots,
}

pub(super) fn open(settings: Nats, timeout: Duration) -> Result<Arc<dyn Connection>> {
    let (driver, deadline) = (Driver::start()?, Instant::now() + timeout);
    let context = driver.connect(&settings, deadline)?;
    let is_clustered = context.client().server_info().cluster.is_some();
    let copies = settings.copies.unwrap_or(if is_clustered { 3 } else { 1 });
    loop {
        let opening = open_stream(context.clone(), settings.stream.clone(), copies);
        match driver.call(OPEN, 4 * REQUEST, opening) {
            Ok(opened) => {
                let (stream, snapshots) = opened.map_err(failed(OPEN))?;
                let subject = stream.cached_info().config.subjects[0].clone();
                return Ok(Arc::new(NatsConnection {
                    driver,
                    context,
                    stream,
                    subject,
                    snapshots,
                }));
            }
            // The servers may be electing a leader, or another replica may be creating it too.
            Err(_) if Instant::now() < deadline => thread::sleep(REQUEST / 10),
            Err(cause) => return Err(Error::Unavailable { cause: Box::new(cause) }),
        }
    }
}

/// The inner failure is one that will not pass.
async fn open_stream(
    context: Context,
    name: String,
    copies: usize,
) -> Result<Result<(Stream, Snapshots), Cause>, Cause> {
    let config = stream::Config {
        subjects: vec![format!("anabranch.{name}.{:016x}", random())],
        name: name.clone(),
        retention: RetentionPolicy::Limits,
        discard: DiscardPolicy::New,
        storage: StorageType::File,
        num_replicas: copies,
        deny_delete: true,
        ..stream::Config::default()
    };
    let stream = match context.get_or_create_stream(config).await {
        Ok(stream) => stream,
        Err(cause) if is_final(&cause.kind()) => return Ok(Err(cause.into())),
        Err(cause) => return Err(cause.into()),
    };
    let config = &stream.cached_info().config;
    if let Err(cause) = check_config(config) {
        return Ok(Err(cause));
    }
    let snapshots = Snapshots::open(&context, &name, config.num_replicas).await?;
    Ok(Ok((stream, snapshots)))
}

fn is_final(kind: &CreateStreamErrorKind) -> bool {
    let final_codes = [
        ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED,
        ErrorCode::STREAM_INVALID_CONFIG,
        ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT,
    ];
    matches!(kind, CreateStreamErrorKind::JetStream(error) if final_codes.contains(&error.error_code()))
}

fn check_config(config: &stream::Config) -> Result<(), Cause> {
    let is_ours = matches!(&config.subjects[..], [only] if only.starts_with("anabranch.") && !only.contains(['*', '>']));
    let keeps_everything = config.retention == RetentionPolicy::Limits
        && config.discard == DiscardPolicy::New
        && config.storage == StorageType::File
        && config.max_age.is_zero()
        && config.max_messages_per_subject <= 0;
    let needed = match (is_ours, keeps_everything) {
        (true, true) => return Ok(()),
        (false, _) => "is used for something else: a replica's has one subject, under `anabranch.`",
        (true, false) => {
            "may drop messages: it needs file storage, limits retention, `discard: new` and no maximum age"
        }
    };
    Err(refusal(format!("`{}` {needed}", config.name)))
}

impl NatsConnection {
    fn info(&self) -> Result<stream::Info> {
        let stream = self.stream.clone();
        let info = self
            .driver
            .call("ask about the stream", REQUEST, async move { Ok(stream.get_info().await?) })?;
        if !info.config.subjects.contains(&self.subject) {
            return Err(Position(info.state.last_sequence).diverged(Divergence::OtherCluster));
        }
        Ok(info)
    }
}

impl Connection for NatsConnection {
    /// It gives no message id. JetStream forgets those after two minutes, and the replicas drop copies anyway.
    fn append(&self, message: Arc<[u8]>, on_answer: OnAnswer) {
        let (context, subject) = (self.context.clone(), self.subject.clone());
        self.driver.handle.spawn(async move {
            // The client would keep each copy until it has a server again.
            let is_connected =
                context.client().connection_state() == async_nats::connection::State::Connected;
            let answer = async {
                if !is_connected {
                    return Err(std::io::Error::from(std::io::ErrorKind::NotConnected).into());
                }
                Ok(Position(
                    context.publish(subject, message.to_vec().into()).await?.await?.sequence,
                ))
            };
            on_answer(answer.await.map_err(failed("append to the stream")));
        });
    }

    fn patience(&self) -> Duration {
        REQUEST / 2
    }

    fn read_from(&self, position: Position) -> Result<Box<dyn Cursor>> {
        let opening = NatsCursor::open(self.context.client(), self.stream.clone(), position);
        let cursor = self.driver.call("read the stream", REQUEST, opening)?;
        self.info().map(|_| Box::new(cursor) as _)
    }

    fn extent(&self) -> Result<Extent> {
        let stream::Info { state, cluster, .. } = self.info()?;
        // With no leader any server answers, and may be behind.
        if cluster.is_some_and(|cluster| cluster.leader.is_none()) {
            return Err(Error::timed_out());
        }
        Ok(Extent {
            last: Position(state.last_sequence),
            messages: state.messages,
            bytes: state.bytes,
        })
    }

    fn trim_below(&self, position: Position) -> Result<()> {
        let (stream, subject) = (self.stream.clone(), self.subject.clone());
        // By subject, so that it removes nothing from a stream that has been made anew.
        let purge =
            async move { Ok(stream.purge().filter(subject).sequence(position.0).await.map(drop)?) };
        self.driver.call("trim the stream", REQUEST, purge)
    }

    fn put_snapshot(&self, name: SnapshotName, bytes: &Arc<Vec<u8>>) -> Result<()> {
        self.driver.call(
            "store a snapshot",
            Duration::MAX,
            self.snapshots.clone().put(name, Arc::clone(bytes)),
        )
    }

    fn get_snapshot(&self, name: SnapshotName) -> Result<Option<Vec<u8>>> {
        self.driver.call("fetch a snapshot", Duration::MAX, self.snapshots.clone().get(name))
    }

    fn snapshots(&self) -> Result<Vec<SnapshotName>> {
        self.driver.call("list the snapshots", 2 * REQUEST, self.snapshots.clone().names())
    }

    fn remove_snapshots(&self, names: &[SnapshotName]) -> Result<()> {
        self.driver.call(
            "remove old snapshots",
            8 * REQUEST,
            self.snapshots.clone().remove(names.to_vec()),
        )
    }

    fn close(&self) {
        self.driver.stop();
    }
}
