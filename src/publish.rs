//! `dssp publish`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgGroup, Args};
use dssp_broker::{Trouble, mqtt::Remote};
use dssp_files::text::Encoding;
use dssp_publisher::{
    Outlet, Patience, Sample, deliver, devices, every,
    log::{ColumnChoice, DateOrder, Log, Options, Report},
    simulate::Simulation,
};
use dssp_schemas::{Kind, Span, Time};
use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    ProfileArg,
    output::{line, note, or_dash, render, row, some, table},
};

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).args(["files", "devices", "simulate"])))]
pub(crate) struct Publish {
    /// Logs to replay; `-` is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The broker: HOST:PORT, mqtts://HOST:PORT, or DOMAIN/EDGE of the running site
    #[arg(long, default_value = "127.0.0.1:1883", value_name = "ADDRESS")]
    mqtt: String,
    /// The MQTT user; its password is in --password-file or DSSP_MQTT_PASSWORD
    #[arg(long)]
    user: Option<String>,
    /// A file that holds only the password
    #[arg(long, value_name = "FILE", requires = "user")]
    password_file: Option<PathBuf>,
    /// The authority that signed the broker's certificate; it implies TLS
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The sensor's name [default: a log's sensor column or file name, or this machine's name]
    #[arg(long, value_name = "NAME")]
    sensor: Option<String>,
    /// Show what would be sent, and send nothing
    #[arg(long, conflicts_with = "simulate")]
    dry_run: bool,
    /// How long a replay waits for a broker that has gone
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    retry_for: Span,
    #[command(flatten)]
    profile: ProfileArg,
    #[command(flatten, next_help_heading = "Logs")]
    log: LogArgs,
    #[command(flatten, next_help_heading = "Devices and simulated sensors")]
    live: LiveArgs,
}

#[derive(Args)]
struct LogArgs {
    /// Take only this column, as this kind; may be repeated [default: every column named after a kind]
    #[arg(long, value_name = "NAME=KIND[:UNIT]")]
    column: Vec<ColumnChoice>,
    /// The column or columns that name each row's sensor, or `none`
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    sensor_column: Vec<String>,
    /// The column or columns that hold the time, or `none` for the time of arrival
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    time: Vec<String>,
    /// A strftime pattern such as '%Y %j %H%M', or `excel` for a spreadsheet's count of days
    #[arg(long, value_name = "PATTERN")]
    time_format: Option<String>,
    /// dmy, mdy or ymd
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// The zone of times that have none, such as Europe/London or +01:00 [default: UTC]
    #[arg(long, allow_hyphen_values = true)]
    zone: Option<String>,
    /// One character, `tab` or `blank`
    #[arg(long, value_parser = separator)]
    separator: Option<u8>,
    /// The decimal mark
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// Such as windows-1250 or shift_jis
    #[arg(long, value_parser = |name: &str| Encoding::for_label(name.as_bytes()).ok_or("no encoding has that name"))]
    encoding: Option<&'static Encoding>,
    /// What marks a missing value, in place of the usual numbers such as -999; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// Send nothing from a log that has a row or cell that cannot be read
    #[arg(long)]
    strict: bool,
    /// Send each row when its time comes round, counting from the first
    #[arg(long)]
    real_time: bool,
    /// With --real-time: this many times faster
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, requires = "real_time")]
    speed: f64,
    /// With --real-time: date each reading when it is sent, in place of the log's time
    #[arg(long, requires = "real_time")]
    as_now: bool,
}

#[derive(Args)]
struct LiveArgs {
    /// Poll this machine's IIO, hwmon and 1-Wire sensors
    #[arg(long)]
    devices: bool,
    /// Where sysfs is
    #[arg(long, value_name = "DIR", default_value = "/sys")]
    sysfs: PathBuf,
    /// Simulate this many sensors
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "1", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    simulate: Option<u32>,
    /// What each simulated sensor reports
    #[arg(long, value_name = "KIND,…", value_delimiter = ',', default_value = "temperature,humidity")]
    kinds: Vec<Kind>,
    /// Send this much simulated past first
    #[arg(long, value_name = "DURATION", requires = "simulate")]
    history: Option<Span>,
    /// The time between readings [default: 10s for devices, 1s when simulated]
    #[arg(long, value_name = "DURATION")]
    every: Option<Span>,
    /// Stop after this many rounds [default: never]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"blank" | b"space" => Ok(b' '),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character, `tab` or `blank`"),
    }
}

fn summary(report: &Report) -> String {
    let rows = report.columns.iter().map(|column| {
        let markers = if column.markers.is_empty() {
            String::new()
        } else {
            format!("as {} (--missing)", some(column.markers.keys()))
        };
        row![
            column.name,
            column.kind,
            column.unit,
            column.sensor,
            column.readings,
            or_dash(column.range.map(|(min, max)| format!("{min} to {max}"))),
            column.missing,
            markers
        ]
    });
    let mut text = render(&["column", "kind", "unit", "sensor", ">readings", "range", ">missing", ""], rows);
    text.extend(report.span.map(|(first, last)| format!("\n{} rows, from {first} to {last}", report.rows)));
    text
}

fn faults(report: &Report) -> String {
    format!("{} rows or cells cannot be read:\n  {}", report.faults, report.examples.join("\n  "))
}

/// Holds each reading back until its time comes round.
fn paced<'a>(speed: f64, as_now: bool, outlet: Outlet<'a>) -> impl FnMut(Sample) -> Result<()> + 'a {
    let mut origin = None;
    move |mut sample| {
        if let Some(time) = sample.time {
            let (first, started, now) = *origin.get_or_insert((time, Instant::now(), Time::now()));
            let micros = (time.micros() - first.micros()) as f64 / speed;
            std::thread::sleep(Duration::from_micros(micros as u64).saturating_sub(started.elapsed()));
            sample.time = Some(if as_now {
                Time::from_micros(now.micros().saturating_add(micros as i64))
            } else {
                time
            });
        }
        outlet(sample)
    }
}

impl Publish {
    pub(crate) async fn run(self) -> Result<()> {
        let name_fits = |name: &String| !name.is_empty() && dssp_protocol::is_label(name, 200);
        ensure!(
            self.sensor.as_ref().is_none_or(name_fits),
            "--sensor has 1 to 200 bytes, and no control character"
        );
        ensure!((0.001..=1e9).contains(&self.log.speed), "--speed must be from 0.001 to 1e9");
        match self.live.simulate {
            Some(sensors) => self.simulate(sensors).await,
            None if self.live.devices => self.poll().await,
            None => {
                for file in &self.files {
                    self.replay(file).await.with_context(|| file.display().to_string())?;
                }
                Ok(())
            }
        }
    }

    fn remote(&self) -> Result<Remote> {
        let mut address = self.mqtt.clone();
        if address.contains('/') && !address.contains(':') {
            let edges = dssp_site::Endpoints::beside(&self.profile.path()?)?.mqtt;
            let hint = dssp_files::suggestion(&address, edges.keys().map(String::as_str));
            address = edges
                .get(&address)
                .with_context(|| format!("the site has no edge `{address}`{hint}"))?
                .to_string();
        }
        let password = self
            .password_file
            .as_deref()
            .map(dssp_files::read_secret)
            .transpose()?
            .or(std::env::var("DSSP_MQTT_PASSWORD").ok());
        Remote::new(
            &address,
            self.ca_file.as_deref(),
            self.user.clone().map(|user| (user, password.unwrap_or_default())),
        )
    }

    /// `total` is how many readings there will be, if that is known.
    async fn send<T: Send + 'static>(
        &self,
        total: Option<u64>,
        source: impl FnOnce(Outlet<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let remote = self.remote()?;
        let (bar, template, patience) = match total {
            Some(total) => (
                ProgressBar::new(total),
                "{wide_bar} {human_pos}/{human_len} readings, {eta} left",
                Patience::For(self.retry_for.duration()),
            ),
            None => {
                (ProgressBar::no_length(), "{spinner} {human_pos} readings acknowledged", Patience::Endless)
            }
        };
        bar.set_style(ProgressStyle::with_template(template)?);
        let mut trouble = Trouble::default();
        let progress = |delivered: &dssp_publisher::Delivered| {
            bar.set_position(delivered.acknowledged);
            // A source that never ends would otherwise never say.
            if let (None, Some(why)) = (total, delivered.rejected.keys().next_back()) {
                trouble.report(format_args!("the edge rejects readings: {}", crate::output::printable(why)));
            }
        };
        let sent = deliver(&remote, patience, source, progress).await;
        bar.finish_and_clear();
        let (result, delivered) = sent?;
        if !delivered.rejected.is_empty() {
            let reasons: Vec<String> = delivered
                .rejected
                .iter()
                .map(|(why, count)| format!("  {why} (readings affected: up to {count})"))
                .collect();
            bail!("the edge rejected readings\n{}", reasons.join("\n"));
        }
        line(format_args!("{} readings acknowledged by {remote}", delivered.acknowledged))?;
        Ok(result)
    }

    async fn replay(&self, file: &Path) -> Result<()> {
        let args = &self.log;
        let options = Options {
            columns: args.column.clone(),
            sensor: self.sensor.clone(),
            sensor_columns: args.sensor_column.clone(),
            time: args.time.clone(),
            time_format: args.time_format.clone(),
            date_order: args.date_order,
            zone: args
                .zone
                .as_deref()
                .map(dssp_readings::clock::zone)
                .transpose()
                .map_err(anyhow::Error::msg)?,
            separator: args.separator,
            decimal: args.decimal.as_deref().map(|mark| if mark == "comma" { ',' } else { '.' }),
            encoding: args.encoding,
            missing: args.missing.clone(),
        };
        let log = Log::open(file, &options)?;
        let rehearsed = log.rehearse()?;
        let account = format!("{}:\n  {}\n{}", file.display(), log.notes().join("\n  "), summary(&rehearsed));
        if self.dry_run {
            account.lines().try_for_each(|text| line(crate::output::printable(text)))?
        } else {
            note(account)
        }
        ensure!(rehearsed.faults == 0 || !args.strict && rehearsed.readings() > 0, "{}", faults(&rehearsed));
        ensure!(rehearsed.readings() > 0 || log.is_live(), "it holds no readings: every value is missing");
        let (pace, as_now, total) = (
            args.real_time.then_some(args.speed),
            args.as_now,
            (!log.is_live()).then(|| rehearsed.readings()),
        );
        let source = move |outlet: Outlet<'_>| match pace {
            Some(speed) => log.replay(&mut paced(speed, as_now, outlet)),
            None => log.replay(outlet),
        };
        let report = if self.dry_run { rehearsed } else { self.send(total, source).await? };
        if report.faults > 0 {
            note(format_args!("warning: {}", faults(&report)));
        }
        Ok(())
    }

    /// The start of the names of sensors that have none of their own, so that two machines' differ.
    fn prefix(&self) -> String {
        self.sensor
            .clone()
            .unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned())
    }

    async fn simulate(&self, sensors: u32) -> Result<()> {
        let name = |number| {
            if sensors == 1 && self.sensor.is_some() {
                self.prefix()
            } else {
                format!("{}/sim{number}", self.prefix())
            }
        };
        let mut simulation = Simulation::new(
            &(1..=sensors).map(name).collect::<Vec<_>>(),
            &self.live.kinds,
            dssp_broker::unique_number(),
        );
        let (period, history, count) = (
            self.live.every.map_or(Duration::from_secs(1), Span::duration),
            self.live.history,
            self.live.count,
        );
        let source = move |outlet: Outlet<'_>| {
            simulation.history(history.map_or(Duration::ZERO, Span::duration), period, outlet)?;
            every(period, count, || simulation.step(Time::now(), outlet))
        };
        self.send(None, source).await
    }

    async fn poll(&self) -> Result<()> {
        let (sysfs, prefix) = (self.live.sysfs.clone(), self.prefix());
        let (channels, own) = devices::find(&sysfs);
        if !own.is_empty() {
            note(format_args!("Skipped, as the computer's own: {}", some(own)));
        }
        ensure!(
            !channels.is_empty(),
            "there is no IIO, hwmon or 1-Wire sensor under {}; on a Raspberry Pi, add its dtoverlay",
            sysfs.display()
        );
        if self.dry_run {
            let now = |channel: &devices::Channel| {
                channel.read().map_or_else(|why| format!("failed: {why}"), |value| value.to_string())
            };
            return table(
                &["sensor", "kind", "now"],
                channels.iter().map(|one| row![format!("{prefix}/{}", one.sensor), one.kind, now(one)]),
            );
        }
        let (period, count) =
            (self.live.every.map_or(Duration::from_secs(10), Span::duration), self.live.count);
        let mut failing = std::collections::BTreeSet::new();
        let mut round = move |outlet: Outlet<'_>| {
            // Found anew each round, as 1-Wire probes come and go.
            for channel in devices::find(&sysfs).0 {
                let (sensor, kind) = (format!("{prefix}/{}", channel.sensor), channel.kind.clone());
                match channel.read().or_else(|_| channel.read()) {
                    Ok(value) => outlet(Sample {
                        sensor: sensor.into(),
                        kind,
                        value,
                        time: Some(Time::now()),
                        unit: None,
                        location: None,
                    })?,
                    Err(why) if failing.insert(sensor.clone()) => {
                        tracing::warn!("skipping failed reads of {sensor}, such as: {why}")
                    }
                    Err(_) => {}
                }
            }
            Ok(())
        };
        self.send(None, move |outlet| every(period, count, || round(outlet))).await
    }
}
