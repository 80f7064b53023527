//! Reading the stream through a consumer of our own.
//!
//! The client's ordered consumer starts over silently, perhaps on another stream of the same name. This
//! one fails instead, and the replica then checks that the log is still the same.

use std::io;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, push};
use async_nats::jetstream::stream::Stream;
use async_nats::{Client, Message, StatusCode, Subscriber};
use futures_util::StreamExt;

use super::client::{Cause, REQUEST, failed};
use crate::Result;
use crate::replica::log::{Cursor, Entry, Position};
use crate::sync::block_until;
use crate::time::Time;

const HEARTBEAT: Duration = Duration::from_millis(400);
const LONGEST_SILENCE: Duration = Duration::from_millis(1500);

pub(super) struct NatsCursor {
    client: Client,
    subscriber: Subscriber,
    /// The consumer's count, which has no gaps unless a message was lost on the way.
    delivered: u64,
    /// How long it has waited since it last heard from the server.
    silence: Duration,
}

impl NatsCursor {
    pub async fn open(client: Client, stream: Stream, from: Position) -> Result<Self, Cause> {
        let inbox = client.new_inbox();
        let subscriber = client.subscribe(inbox.clone()).await?;
        let config = push::Config {
            deliver_subject: inbox,
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: from.0 },
            ack_policy: AckPolicy::None,
            // It bounds what is on its way to us.
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            num_replicas: 1,
            memory_storage: true,
            inactive_threshold: 2 * REQUEST,
            ..push::Config::default()
        };
        stream.create_consumer(config).await?;
        Ok(Self { client, subscriber, delivered: 0, silence: Duration::ZERO })
    }

    fn receive(&mut self, wait: Duration) -> Result<Option<Entry>, Cause> {
        let deadline = Instant::now() + wait;
        while let Some(message) = block_until(self.subscriber.next(), Some(deadline)) {
            let message = message.ok_or_else(|| broken("the connection has closed"))?;
            self.silence = Duration::ZERO;
            match message.status {
                None | Some(StatusCode::OK) => return self.entry(&message).map(Some),
                Some(StatusCode::IDLE_HEARTBEAT) => self.answer(&message)?,
                Some(status) => {
                    return Err(format!("the consumer has ended, with status {status}").into());
                }
            }
        }
        self.silence += wait;
        if self.silence > LONGEST_SILENCE {
            Err(broken("the server has gone silent"))
        } else {
            Ok(None)
        }
    }

    /// For a heartbeat, or a request to say that we have come this far.
    fn answer(&self, message: &Message) -> Result<(), Cause> {
        let header = |name: &str| Some(message.headers.as_ref()?.get(name)?.as_str());
        if header("Nats-Last-Consumer").is_some_and(|count| count.parse() != Ok(self.delivered)) {
            return Err(broken("a message was lost on the way"));
        }
        if let Some(subject) = message.reply.as_deref().or(header("Nats-Consumer-Stalled")) {
            let reply = self.client.publish(subject.to_owned(), Vec::new().into());
            block_until(reply, Some(Instant::now() + REQUEST))
                .ok_or_else(|| broken("the client is stuck"))??;
        }
        Ok(())
    }

    fn entry(&mut self, message: &Message) -> Result<Entry, Cause> {
        let numbers = message.reply.as_deref().and_then(delivery_numbers);
        let [position, delivered, nanos] =
            numbers.ok_or_else(|| broken("a message has no position"))?;
        self.delivered += 1;
        if delivered != self.delivered {
            return Err(broken("a message was lost on the way"));
        }
        Ok(Entry {
            position: Position(position),
            time: Time::from_nanos(nanos),
            bytes: message.payload[..].into(),
        })
    }
}

impl Cursor for NatsCursor {
    fn next(&mut self, wait: Duration) -> Result<Option<Entry>> {
        self.receive(wait).map_err(failed("read the stream"))
    }
}

/// The position, the consumer's count and the time. The later form of the subject has a domain and an account first.
fn delivery_numbers(subject: &str) -> Option<[u64; 3]> {
    let tokens: Vec<_> = subject.strip_prefix("$JS.ACK.")?.split('.').collect();
    let first = if tokens.len() == 7 { 3 } else { 5 };
    let number = |place: usize| tokens.get(first + place)?.parse().ok();
    Some([number(0)?, number(1)?, number(2)?])
}

fn broken(message: &'static str) -> Cause {
    io::Error::new(io::ErrorKind::ConnectionReset, message).into()
}

#[cfg(test)]
mod tests {
    use super::delivery_numbers;

    #[test]
    fn both_forms_of_the_reply_subject_give_the_position_the_count_and_the_time() {
        assert_eq!(delivery_numbers("$JS.ACK.shop.c.1.70.3.1700.0"), Some([70, 3, 1700]));
        assert_eq!(delivery_numbers("$JS.ACK._.hash.shop.c.1.70.3.1700.0.x"), Some([70, 3, 1700]));
        assert_eq!(delivery_numbers("$JS.ACK.shop.c.1"), None);
    }
}
