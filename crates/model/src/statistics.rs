//! Recognises the tensors that hold running statistics, such as those of batch normalisation.

use crate::Schema;

/// Patterns for the names of tensors that hold running statistics. `*` stands for any text.
///
/// Such tensors get the plain mean, whatever the server optimiser. Its step could overshoot the
/// mean, and make a variance negative.
#[derive(Clone, Debug)]
pub struct RunningStatistics(pub Vec<String>);

impl Default for RunningStatistics {
    fn default() -> Self {
        Self(vec!["*running_mean".into(), "*running_var".into()])
    }
}

impl RunningStatistics {
    /// Finds a float tensor that may hold statistics although no pattern matches it, for a warning.
    ///
    /// A tensor is suspect if its name ends like a variance's. So is one whose name is only a
    /// number, if the patterns match no tensor at all.
    pub fn overlooked<'a>(&self, schema: &'a Schema) -> Option<&'a str> {
        let none_match = !schema.0.keys().any(|name| self.includes(name));
        let is_suspect = |name: &str| {
            let last = name.trim_end_matches(":0").rsplit(['.', '/', '_']).next();
            matches!(last, Some("var" | "variance")) || none_match && name.parse::<u64>().is_ok()
        };
        let floats = schema.0.iter().filter(|(_, signature)| signature.dtype.is_float());
        floats.map(|(name, _)| name.as_str()).find(|name| is_suspect(name) && !self.includes(name))
    }

    /// The first tensor that a pattern matches.
    pub fn first_in<'a>(&self, schema: &'a Schema) -> Option<&'a str> {
        schema.0.keys().map(String::as_str).find(|name| self.includes(name))
    }

    pub(crate) fn includes(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| matches(pattern, name))
    }

    /// The least value that a step may leave in a tensor: 0 for a variance, and otherwise −∞.
    pub(crate) fn floor(&self, name: &str) -> f64 {
        let variance = self.includes(name) && (name.ends_with("var") || name.ends_with("variance"));
        if variance { 0.0 } else { f64::NEG_INFINITY }
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
    let after =
        |name| middle.split('*').try_fold(name, |n: &str, part| Some(n.split_once(part)?.1));
    between.and_then(after).is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text() {
        for pattern in ["*", "bn1.running_var", "*running_var", "bn*", "bn*.*_var", "**var"] {
            assert!(matches(pattern, "bn1.running_var"), "{pattern}");
        }
        for pattern in ["", "running_var", "*running", "bn*var*var", "bn1.running_*_var"] {
            assert!(!matches(pattern, "bn1.running_var"), "{pattern}");
        }
    }
}
