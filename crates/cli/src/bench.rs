//! `keyfold bench`: prints the processor time of one round.

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use keyfold_kernel::Kernel;
use keyfold_measure::{Costs, CpuMeter, Variant, bench};
use keyfold_protocol::Version;
use serde_json::json;

use crate::output::{Output, table};

/// The limit on parameters times clients. Every upload is in memory, at about four bytes a value.
const MAX_VALUES: u64 = 4_000_000_000;

/// The flags of `keyfold bench`.
#[derive(Args)]
pub(crate) struct Bench {
    /// The model's size
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_VALUES))]
    params: u64,
    /// The roster's size
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=10_000))]
    clients: u32,
    /// The version of the protocol
    #[arg(long, value_name = "1|2", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(1..=2))]
    protocol: u8,
    /// Add the noise of differential privacy, in version 2
    #[arg(long, conflicts_with = "protocol")]
    private: bool,
    /// portable, avx2, avx512 or avx512-ifma [default: the fastest here]
    #[arg(long, value_name = "NAME")]
    kernel: Option<String>,
}

impl Bench {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let Self { params, clients, protocol, private, kernel } = self;
        ensure!(
            params * u64::from(clients) <= MAX_VALUES,
            "--params times --clients must be at most {MAX_VALUES}, since all uploads are in memory"
        );
        if let Some(name) = kernel {
            let kernels = Vec::from_iter(Kernel::available());
            let kernel = kernels.iter().find(|it| it.name().eq_ignore_ascii_case(&name));
            kernel.with_context(|| format!("--kernel: this processor has {kernels:?}"))?.choose();
        }
        let protocol = if private { 2 } else { protocol };
        let version = if protocol == 1 { Version::One } else { Version::Two };
        let variant = if private { Variant::Private } else { Variant::Plain(version) };
        let Costs { client, server, storage_checks, upload_bytes } =
            tokio::task::spawn_blocking(move || bench(params, clients, variant)).await??;

        let kernel = Kernel::best().name();
        let share = upload_bytes as f64 / (4 * params) as f64;
        let text = format!(
            "{}\n\n{}\n\nWith a blob store, the server spends {:.2} ms more on checking what it \
             gives back.\nA key holder sends {upload_bytes} bytes, {share:.2} times the model in \
             float32. The kernel was {kernel}, and the sum was right.",
            stages("ONE KEY HOLDER", &client),
            stages("THE SERVER", &server),
            storage_checks.total(),
        );
        let report = json!({
            "params": params,
            "clients": clients,
            "protocol": protocol,
            "private": private,
            "kernel": kernel,
            "client_cpu_ms": client.total(),
            "server_cpu_ms": server.total(),
            "upload_bytes": upload_bytes,
            "client_stages_ms": client,
            "server_stages_ms": server,
            "storage_checks_cpu_ms": storage_checks.total(),
        });
        output.print(&report, text)
    }
}

/// A table of one party's time in each stage.
fn stages(party: &str, meter: &CpuMeter) -> String {
    let row = |(stage, ms): (&str, f64)| [format!("{stage:14}"), format!("{ms:9.2}")];
    let rows = meter.stages().chain([("total", meter.total())]).map(row);
    table(&Vec::from_iter([[party.into(), format!("{:>9}", "CPU MS")]].into_iter().chain(rows)))
}
