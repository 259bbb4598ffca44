//! MNIST's own file format: big-endian magic number and dimensions, then one byte a value.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};

use flate2::bufread::MultiGzDecoder;

use crate::digits::{DataSet, Digit, Digits, PIXELS, SIDE};
use crate::error::{Error, Kind};

const IMAGES_MAGIC: u32 = 0x0803;
const LABELS_MAGIC: u32 = 0x0801;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Over four times MNIST's 60,000. It bounds the memory that a file can claim.
const MAX_ITEMS: u32 = 250_000;

impl DataSet {
    /// Reads the four MNIST files, gzipped or not, from `dir` or torchvision's `dir/MNIST/raw`.
    pub fn from_dir(dir: &Path) -> Result<DataSet, Error> {
        Ok(DataSet { train: read_digits(dir, "train")?, test: read_digits(dir, "t10k")? })
    }
}

fn read_digits(dir: &Path, set: &str) -> Result<Digits, Kind> {
    let images_path = locate(dir, &format!("{set}-images"), "idx3-ubyte")?;
    let labels_path = locate(dir, &format!("{set}-labels"), "idx1-ubyte")?;
    let images = read_items(&images_path, IMAGES_MAGIC, &[SIDE as u32; 2])?;
    let labels = read_items(&labels_path, LABELS_MAGIC, &[])?;
    let (images, _) = images.as_chunks::<PIXELS>();

    let bad_labels = |cause| Kind::File { path: labels_path.clone(), cause };
    if images.len() != labels.len() {
        let (labels, images, path) = (labels.len(), images.len(), images_path.display());
        return Err(bad_labels(format!("has {labels} labels for the {images} images in {path}")));
    }
    let digits = images.iter().zip(labels).map(|(pixels, label)| {
        Digit::new(pixels, label).ok_or_else(|| bad_labels(format!("label {label} is not a digit")))
    });
    digits.collect::<Result<_, _>>().map(Digits)
}

fn locate(dir: &Path, stem: &str, format: &str) -> Result<PathBuf, Kind> {
    let official = format!("{stem}-{format}");
    let dotted = format!("{stem}.{format}");
    let names = [&official, &format!("{official}.gz"), &dotted, &format!("{dotted}.gz")];
    [dir, &dir.join("MNIST").join("raw")]
        .into_iter()
        .flat_map(|dir| names.map(|name| dir.join(name)))
        .find(|path| path.is_file())
        .ok_or_else(|| Kind::File {
            path: dir.join(&official),
            cause: "not found, with or without .gz".into(),
        })
}

/// The values of every item in a file, end to end. `shape` is the shape of one item.
fn read_items(path: &Path, magic: u32, shape: &[u32]) -> Result<Vec<u8>, Kind> {
    open(path).and_then(|file| parse(file, magic, shape)).map_err(|error| Kind::File {
        path: path.into(),
        cause: match error.kind() {
            ErrorKind::UnexpectedEof => "is truncated".into(),
            _ => error.to_string(),
        },
    })
}

/// Goes by content rather than name: some browsers unpack a download and keep its `.gz`.
fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    let mut file = BufReader::new(File::open(path)?);
    let gzipped = file.fill_buf()?.starts_with(&GZIP_MAGIC);
    Ok(if gzipped { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) })
}

fn parse(mut file: impl Read, magic: u32, shape: &[u32]) -> io::Result<Vec<u8>> {
    let invalid = |cause: String| Err(io::Error::new(ErrorKind::InvalidData, cause));
    let mut word = || {
        let mut bytes = [0; 4];
        file.read_exact(&mut bytes).map(|()| u32::from_be_bytes(bytes))
    };

    let found = word()?;
    if found != magic {
        return invalid(format!("has magic number {found:#010x}, expected {magic:#010x}"));
    }
    let count = word()?;
    if !(1..=MAX_ITEMS).contains(&count) {
        return invalid(format!("declares {count} items, expected 1 to {MAX_ITEMS}"));
    }
    let found = shape.iter().map(|_| word()).collect::<io::Result<Vec<_>>>()?;
    if found != shape {
        return invalid(format!("has items of shape {found:?}, expected {shape:?}"));
    }

    // Asking for one byte more reveals trailing data, and takes gzip as far as its checksum.
    let size = u64::from(count * shape.iter().product::<u32>());
    let mut values = Vec::new();
    match file.take(size + 1).read_to_end(&mut values)? as u64 {
        read if read < size => Err(ErrorKind::UnexpectedEof.into()),
        read if read > size => invalid(format!("holds more than the {count} items it declares")),
        _ => Ok(values),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use flate2::Compression;
    use flate2::read::GzEncoder;
    use tempfile::tempdir;

    use super::*;

    const IMAGES: &str = "train-images-idx3-ubyte";
    const LABELS: &str = "train-labels-idx1-ubyte";

    fn idx(header: &[u32], values: &[u8]) -> Vec<u8> {
        header.iter().flat_map(|word| word.to_be_bytes()).chain(values.iter().copied()).collect()
    }

    fn images(count: u32) -> Vec<u8> {
        idx(&[IMAGES_MAGIC, count, 28, 28], &vec![51; count as usize * PIXELS])
    }

    fn labels(values: &[u8]) -> Vec<u8> {
        idx(&[LABELS_MAGIC, values.len() as u32], values)
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut packed = Vec::new();
        GzEncoder::new(bytes, Compression::fast()).read_to_end(&mut packed).unwrap();
        packed
    }

    fn good_files() -> [(&'static str, Vec<u8>); 4] {
        [
            (IMAGES, images(3)),
            (LABELS, labels(&[7, 0, 9])),
            ("t10k-images-idx3-ubyte", images(1)),
            ("t10k-labels-idx1-ubyte", labels(&[4])),
        ]
    }

    #[test]
    fn reads_every_usual_layout() {
        type Layout = fn(&str, Vec<u8>) -> (String, Vec<u8>);
        let layouts: [Layout; 5] = [
            |name, bytes| (name.into(), bytes),
            |name, bytes| (format!("{name}.gz"), gzip(&bytes)),
            |name, bytes| (format!("{name}.gz"), bytes),
            |name, bytes| (name.replace("-idx", ".idx"), bytes),
            |name, bytes| (format!("MNIST/raw/{name}"), bytes),
        ];
        for layout in layouts {
            let dir = tempdir().unwrap();
            fs::create_dir_all(dir.path().join("MNIST/raw")).unwrap();
            for (name, bytes) in good_files().map(|(name, bytes)| layout(name, bytes)) {
                fs::write(dir.path().join(name), bytes).unwrap();
            }
            let DataSet { train, test } = DataSet::from_dir(dir.path()).unwrap();
            assert_eq!(train.0.iter().map(Digit::label).collect::<Vec<_>>(), [7, 0, 9]);
            assert_eq!(test.0, [Digit::new(&[51; PIXELS], 4).unwrap()]);
        }
    }

    #[test]
    fn names_a_missing_file() {
        let error = DataSet::from_dir(tempdir().unwrap().path()).unwrap_err();
        assert!(error.to_string().contains(&format!("{IMAGES}: not found")), "{error}");
    }

    #[test]
    fn names_a_broken_file_and_the_cause() {
        let mut bad_crc = gzip(&images(3));
        *bad_crc.iter_mut().nth_back(5).unwrap() ^= 1;
        let cases = [
            (IMAGES, Vec::new(), "truncated"),
            (IMAGES, images(3)[..1000].to_vec(), "truncated"),
            (IMAGES, gzip(&images(3))[..20].to_vec(), "truncated"),
            (IMAGES, bad_crc, "checksum"),
            (IMAGES, [images(3), vec![0]].concat(), "more than the 3 items"),
            (IMAGES, labels(&[1, 2, 3]), "magic number 0x00000801"),
            (IMAGES, images(0), "declares 0 items"),
            (IMAGES, idx(&[IMAGES_MAGIC, u32::MAX, 28, 28], &[]), "declares 4294967295 items"),
            (IMAGES, idx(&[IMAGES_MAGIC, 3, 32, 32], &[]), "shape [32, 32]"),
            (LABELS, labels(&[1, 2]), "2 labels for the 3 images"),
            (LABELS, labels(&[1, 10, 3]), "label 10 is not a digit"),
        ];
        for (name, bytes, cause) in cases {
            let dir = tempdir().unwrap();
            for (name, bytes) in good_files().into_iter().chain([(name, bytes)]) {
                fs::write(dir.path().join(name), bytes).unwrap();
            }
            let error = DataSet::from_dir(dir.path()).unwrap_err();
            let message = error.to_string();
            assert!(message.contains(name) && message.contains(cause), "{cause}: {message}");
            assert!(!error.is_unavailable());
        }
    }
}
