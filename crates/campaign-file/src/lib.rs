//! Reads campaign files in TOML, YAML and JSON.
//!
//! `text` decodes the bytes, `syntax` parses any of the three formats into the same `tree`, and
//! `reader` deserialises the campaign's types from that tree. A value with one possible meaning is
//! accepted however it is spelt, and an ambiguous one is refused with its line. `fence` and
//! `lookalikes` improve the error when the mistake comes from copying and pasting.

mod error;
mod fence;
mod lookalikes;
mod reader;
mod scalar;
mod syntax;
mod text;
mod tree;

use std::path::PathBuf;

use keyfold_api::{CampaignSpec, Problem};

pub use self::error::Error;
use self::error::Result;
use self::lookalikes::Progress;
use self::reader::{NodeReader, is_key_for};
pub use self::scalar::duration;
pub use self::syntax::Format;
use self::tree::{Content, Node};

/// The size limit of a file. Real files are far smaller: their trainer settings are at most 64 KiB.
pub const MAX_BYTES: usize = 1 << 20;

/// The top-level keys that a file may have in addition to the fields of [`CampaignSpec`].
const EXTRA_KEYS: [&str; 3] = ["model", "keep_models", "strict"];

/// A parsed campaign file: the campaign's terms, and the options for creating it.
#[derive(Debug, Default)]
pub struct CampaignFile {
    /// The campaign's terms. They are not validated yet, since the caller may still override some.
    pub spec: CampaignSpec,
    /// The path of the initial model, relative to the file's folder.
    pub model: Option<PathBuf>,
    /// How many of the latest model versions the server should keep, or `None` for all.
    pub keep_models: Option<u32>,
    /// Whether to raise the terms to what strict clients ask for.
    pub strict: bool,
    /// The parsed document, kept to find the line of a term that fails validation.
    tree: Node,
}

impl CampaignFile {
    /// Parses a file's bytes, which may be UTF-8 or UTF-16.
    pub fn parse(bytes: &[u8], format: Format) -> Result<Self> {
        let text = text::decode(bytes)?;
        let (reached, error) = match Self::read(&text, format) {
            Ok(file) => return Ok(file),
            Err(fault) => fault,
        };
        let progress =
            |text: &str| Self::read(text, format).err().map_or(Progress::Done, |it| it.0);
        let blame = || lookalikes::blame(&text, &reached, progress);
        Err(match reached {
            Progress::Syntax(_) => fence::find(&text, format)
                .or_else(blame)
                .unwrap_or_else(|| lookalikes::hint(error, &text, format)),
            _ => blame().unwrap_or(error),
        })
    }

    /// Parses decoded text. An error comes with how far the reading got.
    fn read(text: &str, format: Format) -> Result<Self, (Progress, Error)> {
        let tree = format.parse(text).map_err(|error| (Progress::Syntax(error.line), error))?;
        Self::from_tree(tree).map_err(|error| (Progress::Terms(error.line), error))
    }

    fn from_tree(tree: Node) -> Result<Self> {
        if !matches!(&tree.content, Content::Map(entries) if !entries.is_empty()) {
            return Err(tree.error("the file holds no keys, such as `name` or `rounds`"));
        }
        let root = NodeReader::root(&tree);
        let [model, keep_models, strict] = EXTRA_KEYS;
        let (model, keep_models) = (root.extra(model)?, root.extra(keep_models)?);
        let strict = root.extra(strict)?.unwrap_or(false);
        Ok(Self { spec: root.read()?, model, keep_models, strict, tree })
    }

    /// Applies the caller's `change` to the terms, and returns them if they are valid.
    pub fn finish(&self, change: impl FnOnce(&mut CampaignSpec)) -> Result<CampaignSpec> {
        let mut spec = self.spec.clone();
        change(&mut spec);
        let mut unchanged = self.spec.clone();
        unchanged.name = spec.name.clone();
        self.complete(spec).map_err(|problem| {
            // Point at a line only if the problem is in the file, and not caused by `change`.
            let alone = self.complete(unchanged);
            let field = problem.field.as_ref().filter(|_| alone.err().as_ref() == Some(&problem));
            Error { line: field.and_then(|field| self.line_of(field)), cause: problem.detail }
        })
    }

    /// Adds the metric that an early stop watches, applies `strict`, and checks the rules.
    fn complete(&self, mut spec: CampaignSpec) -> Result<CampaignSpec, Problem> {
        // An evaluation's metrics may be written in any case, so the one that is watched may too.
        if let (Some(stop), Some(terms)) = (&mut spec.early_stop, &spec.evaluation)
            && !spec.metrics.iter().chain(&terms.sums).any(|name| *name == stop.metric)
        {
            let mut names = terms.metrics.iter().map(ToString::to_string);
            let meant = names.find(|name| name.eq_ignore_ascii_case(&stop.metric));
            stop.metric = meant.unwrap_or(stop.metric.clone());
        }
        if let Some(stop) = &spec.early_stop
            && !spec.metrics.contains(&stop.metric)
            && !stop.is_on_score()
            && !spec.stops_on_evaluation()
        {
            spec.metrics.push(stop.metric.clone());
        }
        if self.strict {
            spec.make_strict();
        }
        spec.settle();
        spec.validate().map(|()| spec)
    }

    /// The line of a field such as `timeouts.seal_ms`, or of its table if the field is absent.
    fn line_of(&self, field: &str) -> Option<usize> {
        let (mut node, mut line) = (&self.tree, None);
        for part in field.split('.') {
            let Content::Map(entries) = &node.content else { break };
            let Some(entry) = entries.iter().find(|it| is_key_for(&it.key, part)) else { break };
            (node, line) = (&entry.value, Some(entry.line));
        }
        line
    }
}
