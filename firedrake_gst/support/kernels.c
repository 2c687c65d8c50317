/* Linear maps on blocks of vectors, and the loop that runs a list of them; see kernels.py.
 *
 * Every map has the signature of Action, and adds `weight` times its result to `out`. The `count` vectors of a block
 * lie one after another.
 */
#include <stdint.h>
#include <string.h>

typedef void (*Action)(const void *map, int transposed, int count, double weight, const double *in, double *out);

typedef struct {
  int64_t size;
  const double *diagonal; /* NULL for the identity */
} Diagonal;

void scale(const Diagonal *d, int transposed, int count, double weight, const double *restrict in,
           double *restrict out) {
  if (!d->diagonal)
    for (int64_t i = 0; i < count*d->size; i++) out[i] += weight*in[i];
  else
    for (int v = 0; v < count; v++, in += d->size, out += d->size)
      for (int64_t i = 0; i < d->size; i++) out[i] += weight*d->diagonal[i]*in[i];
}

typedef struct {
  int64_t size, count;
  const int64_t *places; /* ascending */
} Erasure;

void erase(const Erasure *e, int transposed, int count, double weight, const double *restrict in,
           double *restrict out) {
  for (int v = 0; v < count; v++, in += e->size, out += e->size)
    for (int64_t p = 0, i = 0; p <= e->count; p++, i++)
      for (int64_t end = p < e->count ? e->places[p] : e->size; i < end; i++) out[i] += weight*in[i];
}

typedef struct {
  int64_t rows, columns, count;
  const int64_t *places, *picks; /* NULL for all entries in order */
} Placement;

void place(const Placement *p, int transposed, int count, double weight, const double *restrict in,
           double *restrict out) {
  const int64_t *to = transposed ? p->picks : p->places, *from = transposed ? p->places : p->picks;
  int64_t given = transposed ? p->rows : p->columns, wanted = transposed ? p->columns : p->rows;
  for (int v = 0; v < count; v++, in += given, out += wanted)
    for (int64_t i = 0; i < p->count; i++) out[to ? to[i] : i] += weight*in[from ? from[i] : i];
}

/* A band is up to four consecutive rows with entries in the same columns. Its entries are stored column by column. */
typedef struct {
  int64_t rows, columns, bands;
  const int32_t *first;  /* band b has the rows first[b] .. first[b + 1] - 1 */
  const int64_t *start;  /* and the columns column[start[b]] .. column[start[b + 1] - 1] */
  const int32_t *column;
  const double *entries;
} Sparse;

static inline void band(const int height, int64_t width, const int32_t *column, const double *restrict entries,
                        double weight, const double *restrict in, double *restrict out) {
  double sum[4] = {0};
  for (int64_t c = 0; c < width; c++)
    for (int i = 0; i < height; i++) sum[i] += entries[c*height + i]*in[column[c]];
  for (int i = 0; i < height; i++) out[i] += weight*sum[i];
}

static inline void band_transposed(const int height, int64_t width, const int32_t *column,
                                   const double *restrict entries, double weight, const double *restrict in,
                                   double *restrict out) {
  double given[4];
  for (int i = 0; i < height; i++) given[i] = weight*in[i];
  for (int64_t c = 0; c < width; c++) {
    double sum = 0;
    for (int i = 0; i < height; i++) sum += entries[c*height + i]*given[i];
    out[column[c]] += sum;
  }
}

/* The height is a literal in each case, so that the compiler unrolls the loops over it. */
#define BY_HEIGHT(function, ...)              \
  switch (height) {                           \
    case 1: function(1, __VA_ARGS__); break;  \
    case 2: function(2, __VA_ARGS__); break;  \
    case 3: function(3, __VA_ARGS__); break;  \
    default: function(4, __VA_ARGS__);        \
  }

/* The vectors are the inner loop, so a block reads the entries from memory only once. Rows are too short to gain from
 * vectorising along them. */
__attribute__((optimize("no-tree-loop-vectorize")))
void multiply(const Sparse *s, int transposed, int count, double weight, const double *in, double *out) {
  const double *entries = s->entries;
  for (int64_t b = 0; b < s->bands; b++) {
    int64_t row = s->first[b], height = s->first[b + 1] - row, width = s->start[b + 1] - s->start[b];
    const int32_t *column = s->column + s->start[b];
    for (int64_t v = 0; v < count; v++)
      if (transposed) BY_HEIGHT(band_transposed, width, column, entries, weight, in + v*s->rows + row, out + v*s->columns)
      else BY_HEIGHT(band, width, column, entries, weight, in + v*s->columns, out + v*s->rows + row)
    entries += height*width;
  }
}

/* Divides the rows of a CSR pattern into bands, and returns their number. `order` gets the entries in stored order. */
int64_t find_bands(int64_t rows, const int64_t *starts, const int32_t *columns, int32_t *first, int64_t *start,
                   int32_t *column, int64_t *order) {
  int64_t b = 0;
  for (int64_t row = 0, height; row < rows; row += height, b++) {
    int64_t width = starts[row + 1] - starts[row];
    for (height = 1; height < 4 && row + height < rows; height++)
      if (starts[row + height + 1] - starts[row + height] != width ||
          memcmp(columns + starts[row], columns + starts[row + height], width*sizeof *columns))
        break;
    for (int64_t c = 0; c < width; c++) {
      column[start[b] + c] = columns[starts[row] + c];
      for (int64_t i = 0; i < height; i++) *order++ = starts[row + i] + c;
    }
    first[b + 1] = row + height;
    start[b + 1] = start[b] + width;
  }
  return b;
}

typedef struct {
  Action action;
  const void *map;
  double weight;
  int64_t transposed, source, target;
  int64_t clear; /* the size of the target's vectors if this is the first write to it, and otherwise 0 */
} Instruction;

void run(const Instruction *list, int64_t length, int count, double *const *registers) {
  for (const Instruction *i = list; i < list + length; i++) {
    memset(registers[i->target], 0, count*i->clear*sizeof(double));
    i->action(i->map, i->transposed, count, i->weight, registers[i->source], registers[i->target]);
  }
}
