//! `gfrfs notify`.

use anyhow::{Result, ensure};

use crate::cli::args::VolumeArgs;
use crate::cli::term::print;
use crate::control::monitor::{Channel, News};
use crate::control::volume::Alerts;

#[derive(clap::Args)]
#[command(
    after_help = "`gfrfs set VOLUME ntfy=URL` or `webhook=URL` says where alarms go.\n\nExample: gfrfs notify /srv/vol"
)]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
}

pub fn run(args: Args) -> Result<()> {
    let client = args.volume.client()?;
    let (alerts, status) = (Alerts::load(&client.volume.dir)?, client.status()?);
    ensure!(
        !alerts.is_empty(),
        "alarms go nowhere yet; run `gfrfs set VOLUME ntfy=URL`, or the same with webhook"
    );
    let send = |channel: Channel| {
        let Some(url) = channel.url(&alerts) else { return Ok(()) };
        channel.send(url, &News { events: ["test"].into(), ..News::default() }, &status)?;
        print(format!("a test has gone to the {} URL", channel.name()))
    };
    Channel::ALL.map(send).into_iter().collect::<Result<()>>()?;
    if !status.writable {
        log::warn!("real alarms are sent only while the volume is mounted for writing");
    }
    Ok(())
}
