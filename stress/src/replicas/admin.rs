//! A plain NATS client, for what an operator would do.

use std::error::Error;
use std::io;
use std::time::Duration;

use async_nats::jetstream::{self, Context, stream};
use tokio::runtime::{self, Runtime};

use crate::failure::{Failure, Result};

pub struct Admin {
    pub context: Context,
    runtime: Runtime,
}

impl Admin {
    pub fn connect(urls: &str) -> Result<Self> {
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let connecting = async {
            async_nats::connect(urls.split(',').collect::<Vec<_>>()).await.map(jetstream::new)
        };
        let mut context = runtime.block_on(connecting).map_err(failure)?;
        context.set_timeout(Duration::from_secs(2));
        Ok(Self { context, runtime })
    }

    pub fn run<T, E: Error + Send + Sync + 'static>(
        &self,
        request: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T> {
        self.runtime.block_on(async { request.await }).map_err(failure)
    }

    pub fn info(&self, stream: &str) -> Result<stream::Info> {
        Ok(self.run(self.context.get_stream(stream))?.cached_info().clone())
    }

    /// The place of the stream's leader, if it has one and its copies are up to date.
    pub fn settled_leader(&self, stream: &str) -> Option<usize> {
        let cluster = self.info(stream).ok()?.cluster?;
        cluster.replicas.iter().all(|copy| copy.current).then_some(())?;
        cluster.leader?.parse().ok()
    }
}

fn failure(cause: impl Error + Send + Sync + 'static) -> Failure {
    io::Error::other(cause).into()
}
