//! The NATS client on a runtime of its own, behind calls that block for a bounded time.
//!
//! So the user needs no runtime, and may be inside any.

use std::error::Error as StdError;
use std::io;
use std::time::{Duration, Instant};

use async_nats::ConnectErrorKind;
use async_nats::jetstream::{self, Context};
use tokio::runtime::{self, Handle, Runtime};

use super::settings::Nats;
use crate::replica::node::cannot_start;
use crate::sync::{Arc, Mutex, block_on, thread};
use crate::{Error, Limit, Result};

/// How long one request may take.
pub(super) const REQUEST: Duration = Duration::from_secs(2);
/// A server that misses a few of these is left for another.
const PING: Duration = Duration::from_millis(700);
/// Debian's 2.9.10 let several publishers win one expected sequence. This is the oldest that did not.
const OLDEST_SERVER: (i64, i64, i64) = (2, 10, 26);
/// More than a message's header.
const HEADER_BYTES: usize = 1 << 10;

pub(super) type Cause = Box<dyn StdError + Send + Sync>;

/// It never blocks on being dropped, which would panic inside another runtime.
pub(super) struct Driver {
    pub handle: Handle,
    runtime: Mutex<Option<Runtime>>,
}

impl Driver {
    pub fn start() -> Result<Self> {
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .thread_name("anabranch-nats")
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Mutex::new(Some(runtime)) })
    }

    pub fn call<T: Send + 'static>(
        &self,
        action: &'static str,
        limit: Duration,
        work: impl Future<Output = Result<T, Cause>> + Send + 'static,
    ) -> Result<T> {
        let task = self.handle.spawn(async move { tokio::time::timeout(limit, work).await? });
        block_on(task).unwrap_or_else(|cause| Err(cause.into())).map_err(failed(action))
    }

    pub fn stop(&self) {
        if let Some(runtime) = self.runtime.lock().take() {
            runtime.shutdown_background();
        }
    }

    pub fn connect(&self, settings: &Nats, deadline: Instant) -> Result<Context> {
        const ACTION: &str = "connect to NATS";
        loop {
            let settings = settings.clone();
            let connected = self.call(ACTION, Duration::MAX, async move {
                let (servers, options) = settings.options().await?;
                let options =
                    options.name("anabranch").ping_interval(PING).connection_timeout(REQUEST);
                let options = options.reconnect_delay_callback(|attempts| {
                    Duration::from_millis(50 * attempts.min(10) as u64)
                });
                match options.connect(servers).await {
                    Ok(client) => check_server(&client).map(|()| Ok(jetstream::new(client))),
                    Err(cause) => Ok(Err(cause)),
                }
            })?;
            let cause = match connected {
                Ok(mut context) => {
                    context.set_timeout(REQUEST);
                    return Ok(context);
                }
                Err(cause) => cause,
            };
            let may_pass = matches!(
                cause.kind(),
                ConnectErrorKind::Dns | ConnectErrorKind::TimedOut | ConnectErrorKind::Io
            );
            let may_pass = may_pass && !is_bad_certificate(&cause);
            let cause = failed(ACTION)(cause.into());
            if !may_pass {
                return Err(cause);
            } else if Instant::now() >= deadline {
                return Err(Error::Unavailable { cause: Box::new(cause) });
            }
            thread::sleep(REQUEST / 10);
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The client reports a failed handshake as I/O.
fn is_bad_certificate(failure: &async_nats::ConnectError) -> bool {
    let cause = failure.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| {
        matches!(cause.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound)
    })
}

fn check_server(client: &async_nats::Client) -> Result<(), Cause> {
    let (info, (major, minor, patch)) = (client.server_info(), OLDEST_SERVER);
    if !client.is_server_compatible(major, minor, patch) {
        return Err(refusal(format!(
            "the server is version {}, and we need {major}.{minor}.{patch} or later",
            info.version
        )));
    } else if !info.jetstream && info.cluster.is_none() {
        return Err(refusal("the server has JetStream turned off".to_owned()));
    } else if info.max_payload < Limit::RecordBytes.max() + HEADER_BYTES {
        return Err(refusal("the server's `max_payload` is below the default of 1 MiB".to_owned()));
    }
    Ok(())
}

pub(super) fn refusal(message: String) -> Cause {
    io::Error::new(io::ErrorKind::Unsupported, message).into()
}

pub(super) fn failed(action: &'static str) -> impl Fn(Cause) -> Error {
    move |cause| Error::Log { action, cause: Arc::from(cause) }
}
