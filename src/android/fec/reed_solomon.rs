//! Reed-Solomon decoding over GF(256): polynomial 0x11d, generator roots from α⁰, length 255.
//!
//! A decoder can be fooled by more errors than the code corrects, so callers check the result.

/// The most parity bytes that the kernel takes in a codeword. Android uses 2.
pub const ROOT_LIMIT: usize = 24;
pub const LENGTH: usize = 255;

/// Coefficients, the constant first.
type Polynomial = [u8; ROOT_LIMIT + 1];

/// The powers of α, twice over so that logarithms can be added, and the logarithms.
static TABLES: ([u8; 2 * LENGTH], [u8; 256]) = {
    let (mut powers, mut logarithms) = ([0; 2 * LENGTH], [0; 256]);
    let (mut exponent, mut value) = (0, 1u8);
    while exponent < LENGTH {
        (powers[exponent], powers[exponent + LENGTH]) = (value, value);
        logarithms[value as usize] = exponent as u8;
        value = (value << 1) ^ if value >= 0x80 { 0x1d } else { 0 };
        exponent += 1;
    }
    (powers, logarithms)
};

fn power(exponent: usize) -> u8 {
    TABLES.0[exponent]
}

fn logarithm(value: u8) -> usize {
    TABLES.1[usize::from(value)].into()
}

fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        0
    } else {
        power(logarithm(a) + logarithm(b))
    }
}

fn inverse(value: u8) -> u8 {
    power(LENGTH - logarithm(value))
}

/// The field element that stands for a position in the codeword.
fn locator_of(position: usize) -> u8 {
    power(LENGTH - 1 - position)
}

fn evaluate(coefficients: impl DoubleEndedIterator<Item = u8>, x: u8) -> u8 {
    coefficients.rfold(0, |sum, next| multiply(sum, x) ^ next)
}

/// One coefficient of the product of a polynomial and the syndromes.
fn product_term(polynomial: &Polynomial, syndromes: &[u8], degree: usize) -> u8 {
    let pairs = polynomial.iter().zip(syndromes[..=degree].iter().rev());
    pairs.fold(0, |sum, (&a, &b)| sum ^ multiply(a, b))
}

/// Adds `factor · x · other`.
fn add_shifted(mut sum: Polynomial, factor: u8, other: &Polynomial) -> Polynomial {
    for (term, &lower) in sum[1..].iter_mut().zip(other) {
        *term ^= multiply(factor, lower);
    }
    sum
}

/// The syndromes of many codewords side by side, as `[root][codeword]`.
pub struct Syndromes {
    sums: Vec<Vec<u8>>,
    /// For each root, its product with every byte.
    products: Vec<[u8; 256]>,
}

impl Syndromes {
    pub fn new(roots: usize, codewords: usize) -> Self {
        let products = |root| std::array::from_fn(|byte| multiply(byte as u8, power(root)));
        Self {
            sums: vec![vec![0; codewords]; roots],
            products: (0..roots).map(products).collect(),
        }
    }

    /// Takes the next byte of every codeword. Call it [`LENGTH`] times, the parity last.
    pub fn push(&mut self, bytes: &[u8]) {
        for (sums, times_root) in self.sums.iter_mut().zip(&self.products) {
            for (sum, byte) in sums.iter_mut().zip(bytes) {
                *sum = times_root[usize::from(*sum)] ^ byte;
            }
        }
    }

    /// Corrects the byte at `position` of every codeword, given the positions known to be bad.
    pub fn correct(&self, bytes: &mut [u8], position: usize, erasures: &[usize]) {
        let mut erased: Polynomial = std::array::from_fn(|degree| (degree == 0).into());
        for &erasure in erasures {
            erased = add_shifted(erased, locator_of(erasure), &erased);
        }
        let mut syndromes = Vec::new();
        for (codeword, byte) in bytes.iter_mut().enumerate() {
            syndromes.clear();
            syndromes.extend(self.sums.iter().map(|sums| sums[codeword]));
            if syndromes.iter().any(|&syndrome| syndrome != 0) {
                let locator = error_locator(&syndromes, erased, erasures.len());
                *byte ^= error_at(position, &locator, &syndromes);
            }
        }
    }
}

/// Berlekamp-Massey: extends the erasures' polynomial to one with a root for every error.
fn error_locator(syndromes: &[u8], mut locator: Polynomial, erasures: usize) -> Polynomial {
    let (mut earlier, mut degree) = (locator, erasures);
    for step in erasures..syndromes.len() {
        let (before, miss) = (locator, product_term(&locator, syndromes, step));
        locator = add_shifted(locator, miss, &earlier);
        if miss != 0 && 2 * degree <= step + erasures {
            degree = step + 1 + erasures - degree;
            earlier = before.map(|term| multiply(term, inverse(miss)));
        } else {
            earlier = add_shifted([0; _], 1, &earlier);
        }
    }
    locator
}

/// Forney's formula. It gives 0 where the locator finds no error.
fn error_at(position: usize, locator: &Polynomial, syndromes: &[u8]) -> u8 {
    let (x, terms) = (inverse(locator_of(position)), &locator[..=syndromes.len()]);
    let slope = evaluate(terms[1..].iter().copied().step_by(2), multiply(x, x));
    if slope == 0 || evaluate(terms.iter().copied(), x) != 0 {
        return 0;
    }
    let evaluator = (0..syndromes.len()).map(|degree| product_term(locator, syndromes, degree));
    multiply(evaluate(evaluator, x), inverse(multiply(slope, x)))
}

/// The code is linear, so errors in the codeword of zeros stand for errors in any.
#[test]
fn errors_and_erasures_are_corrected_up_to_the_bound() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let roots = random.usize(1..=ROOT_LIMIT);
        let erasures = random.usize(..=roots);
        let mut positions = Vec::from_iter(0..LENGTH);
        random.shuffle(&mut positions);
        let mut word = [0; LENGTH];
        for &position in &positions[..erasures + (roots - erasures) / 2] {
            word[position] = random.u8(..);
        }
        let mut syndromes = Syndromes::new(roots, 1);
        word.chunks(1).for_each(|byte| syndromes.push(byte));
        for &position in &positions[..2 * ROOT_LIMIT] {
            syndromes.correct(
                &mut word[position..=position],
                position,
                &positions[..erasures],
            );
        }
        assert_eq!(word, [0; LENGTH], "{roots} roots, {erasures} erasures");
    }
}
