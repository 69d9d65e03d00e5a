//! `portgate pcp map` and `peer`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::args::Common;
use super::channel::{Channel, Event};
use super::report::Report;
use crate::pcp::client::{Answer, Client, Ignored, Urgency, Want};

#[derive(Debug, thiserror::Error)]
#[error("the server overlooks --prefer-failure, and assigned {0}")]
struct NotAsSuggested(SocketAddr);

/// `is_new` says that no earlier run can have made the mapping, since its nonce was drawn just now.
pub async fn run(want: Want, is_new: bool, channel: Channel, args: &Common) -> Result<()> {
    let client = Client::new(channel.source, channel.server, rand::random());
    let report = Report::new(&want, channel.source, channel.server, args.json);
    let mut holder = Holder { client, channel, report, timeout: args.timeout };
    let first = match holder.ask(want.clone()).await {
        // A failure must not leave a port open.
        Err(error) if is_new && error.is::<NotAsSuggested>() => {
            holder.ask(want.deletion()).await.with_context(|| format!("{error}, which stays open"))?;
            bail!("{error}, which is deleted again");
        }
        first => first?,
    };
    if !args.keep {
        return first.map_or(Ok(()), |answer| holder.report.answer(answer));
    }
    // A request that Ctrl-C cut short may have been granted all the same.
    let kept = match first {
        Some(answer) => holder.keep(answer).await,
        None => Ok(()),
    };
    // RFC 6887 §12.1: PEER cannot delete. The flow ends when it has been idle.
    if want.remote.is_some() {
        return kept;
    }
    let deleted = holder.ask(want.deletion()).await?;
    holder.report.answer(deleted.ok_or_else(|| anyhow!("interrupted: the mapping is left to expire"))?)?;
    kept
}

struct Holder {
    client: Client,
    channel: Channel,
    report: Report,
    timeout: Duration,
}

impl Holder {
    /// Waits for a success; `None` after Ctrl-C.
    async fn ask(&mut self, want: Want) -> Result<Option<Answer>> {
        let start = Instant::now();
        let deadline = start + self.timeout;
        self.client.request(want, Urgency::Awaited, start);
        while Instant::now() < deadline {
            match self.next(Some(deadline)).await {
                Event::Datagram(datagram) => match self.receive(&datagram) {
                    Ok(Some(refusal @ Answer::Refused { result, .. })) => {
                        self.report.failure(refusal)?;
                        bail!("{} refuses: {}", self.channel.server, self.report.explain(result));
                    }
                    Ok(Some(answer)) => return Ok(Some(answer)),
                    Err(Ignored::OtherVersion(version)) => return Err(self.channel.other_version(version)),
                    Err(Ignored::NotAsSuggested(_, external)) => return Err(NotAsSuggested(external).into()),
                    Ok(None) | Err(_) => {}
                },
                Event::Unreachable(error) => return Err(self.channel.unreachable(&error)),
                Event::Interrupt => return Ok(None),
                Event::Timer => {}
            }
        }
        // Only the answers may have been lost, and then the nonce is the one key to the mapping.
        bail!("{} (nonce {})", self.channel.silent(self.timeout), self.report.nonce())
    }

    /// Holds the mapping until Ctrl-C, through refusals and outages.
    async fn keep(&mut self, first: Answer) -> Result<()> {
        let (mut news, mut expires) = (Some(first), None);
        loop {
            let now = Instant::now();
            if let Some(answer) = news.take() {
                if let Answer::Granted { lifetime, .. } = answer {
                    expires = Some(now + lifetime);
                }
                self.report.answer(answer)?;
            }
            if expires.take_if(|at| *at <= now).is_some() {
                self.report.expired()?;
            }
            match self.next(expires).await {
                Event::Datagram(datagram) => news = self.receive(&datagram).ok().flatten(),
                Event::Interrupt => return Ok(()),
                Event::Unreachable(_) | Event::Timer => {}
            }
        }
    }

    async fn next(&mut self, deadline: Option<Instant>) -> Event {
        let request = self.client.poll_transmit(Instant::now());
        self.channel.next(request, self.client.poll_timeout().into_iter().chain(deadline).min()).await
    }

    fn receive(&mut self, datagram: &[u8]) -> Result<Option<Answer>, Ignored> {
        let answer = self.client.receive(self.channel.server, datagram, Instant::now())?;
        Ok(answer.map(|(_, answer)| answer).inspect(|_| self.report.learn_prefixes(datagram)))
    }
}
