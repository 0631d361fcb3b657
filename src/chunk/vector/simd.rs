//! The operations that every instruction set has.

/// Bytes in a 128-bit row of a register, and so those that one load takes from each stripe.
pub const ROW: usize = 16;

/// An instruction set. A value exists only on a processor that has it, which makes the methods
/// safe. Those that read from a slice panic if it is too short.
pub trait Simd: Copy {
    /// A register of 32-bit lanes.
    type Words: Copy;

    const LANES: usize;
    const BYTES: usize = 4 * Self::LANES;

    fn splat(self, word: u32) -> Self::Words;
    fn load(self, bytes: &[u8]) -> Self::Words;
    /// Fills the register with [`ROW`] bytes from each of the offsets 0, `stride` and so on.
    fn load_rows(self, bytes: &[u8], stride: usize) -> Self::Words;

    fn add(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn sub(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn mul(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn and(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn xor(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn min_signed(self, a: Self::Words, b: Self::Words) -> Self::Words;
    fn min_unsigned(self, a: Self::Words, b: Self::Words) -> Self::Words;
    /// Within each row of four lanes: `a[0], b[0], a[1], b[1]`.
    fn zip_low(self, a: Self::Words, b: Self::Words) -> Self::Words;
    /// Within each row of four lanes: `a[2], b[2], a[3], b[3]`.
    fn zip_high(self, a: Self::Words, b: Self::Words) -> Self::Words;
    /// [`Self::zip_low`] for the 16 bytes of each row.
    fn zip_low_bytes(self, a: Self::Words, b: Self::Words) -> Self::Words;
    /// [`Self::zip_high`] for the 16 bytes of each row.
    fn zip_high_bytes(self, a: Self::Words, b: Self::Words) -> Self::Words;
    /// Within each row: the bytes of `table` at `indexes`, which must be below 16.
    fn shuffle(self, table: Self::Words, indexes: Self::Words) -> Self::Words;
    fn shift_left(self, words: Self::Words, bits: u32) -> Self::Words;
    fn shift_right(self, words: Self::Words, bits: u32) -> Self::Words;

    /// A bit for each lane in which the two are equal.
    fn equal(self, a: Self::Words, b: Self::Words) -> u32;
    fn smallest_signed(self, words: Self::Words) -> i32;
    /// A bit for each byte that is greater in `a` than in `b`.
    fn greater(self, a: Self::Words, b: Self::Words) -> u64;

    /// The position of the set bit that has `n` set bits below it. There must be one.
    ///
    /// This bisects. PDEP does it at once, but is very slow on AMD's first processors with AVX2.
    #[inline(always)]
    fn nth_set_bit(self, mask: u64, n: u32) -> usize {
        let mut position = 0;
        for step in [32, 16, 8, 4, 2, 1] {
            let below = (mask << (64 - position - step)).count_ones();
            position += std::hint::select_unpredictable(below <= n, step, 0);
        }
        position
    }

    #[inline(always)]
    fn splat_byte(self, byte: u8) -> Self::Words {
        self.splat(u32::from_le_bytes([byte; 4]))
    }

    /// [`Self::greater`] for 64 bytes.
    #[inline(always)]
    fn greater_bytes(self, a: &[u8], b: &[u8]) -> u64 {
        let mut mask = 0;
        for vector in 0..64 / Self::BYTES {
            let at = vector * Self::BYTES;
            mask |= self.greater(self.load(&a[at..]), self.load(&b[at..])) << at;
        }
        mask
    }

    /// The next [`ROW`] bytes of stripes that lie `stripe` bytes apart: lane `i` of register `j`
    /// gets word `j` of stripe `i`.
    #[inline(always)]
    fn load_word_stripes(self, bytes: &[u8], stripe: usize) -> [Self::Words; ROW / 4] {
        let a = self.load_rows(bytes, 4 * stripe);
        let b = self.load_rows(&bytes[stripe..], 4 * stripe);
        let c = self.load_rows(&bytes[2 * stripe..], 4 * stripe);
        let d = self.load_rows(&bytes[3 * stripe..], 4 * stripe);
        let (ac_low, ac_high) = (self.zip_low(a, c), self.zip_high(a, c));
        let (bd_low, bd_high) = (self.zip_low(b, d), self.zip_high(b, d));
        [
            self.zip_low(ac_low, bd_low),
            self.zip_high(ac_low, bd_low),
            self.zip_low(ac_high, bd_high),
            self.zip_high(ac_high, bd_high),
        ]
    }

    /// The same by bytes: byte `i` of register `j` gets byte `j` of stripe `i`.
    #[inline(always)]
    fn load_byte_stripes(self, bytes: &[u8], stripe: usize) -> [Self::Words; ROW] {
        let mut rows = [self.splat(0); ROW];
        for (index, row) in rows.iter_mut().enumerate() {
            *row = self.load_rows(&bytes[index * stripe..], ROW * stripe);
        }
        // Each round moves one bit of a byte's position from its row number to its column number.
        for _ in 0..ROW.ilog2() {
            let before = rows;
            for pair in 0..ROW / 2 {
                rows[2 * pair] = self.zip_low_bytes(before[pair], before[pair + ROW / 2]);
                rows[2 * pair + 1] = self.zip_high_bytes(before[pair], before[pair + ROW / 2]);
            }
        }
        rows
    }
}
