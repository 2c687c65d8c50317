/* Multifrontal LU of the first m of n unknowns of a matrix with a symmetric pattern; see fronts.py.
 *
 * A front has k pivots and r further rows. With F its dense matrix (column-major, pivots first) we keep
 *     D = inv(F11)  (k x k),   L = F21 D  (r x k),   U = (D F12)^T  (r x k),
 * so a solve with the transpose is the same loop with L and U exchanged.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define MOST_PIVOTS 96
#define MOST_VECTORS 8
#define LANES 8
#define AHEAD 1024 /* entries; these are fetched to the second-level cache, which takes more requests at once */

typedef double Lanes __attribute__((vector_size(LANES*sizeof(double)), aligned(sizeof(double)), may_alias));

typedef void (*Gemm)(const char *, const char *, const int *, const int *, const int *, const double *,
                     const double *, const int *, const double *, const int *, const double *, double *, const int *);

typedef struct {
  int64_t n, m, count;
  const int32_t *first;  /* front f has the pivots first[f] .. first[f + 1] - 1 */
  const int32_t *parent; /* `count` for a front that passes its update to the Schur complement */
  const int64_t *start;  /* and the further rows rows[start[f]] .. rows[start[f + 1] - 1] */
  int32_t *rows;
  const int64_t *square; /* where its D begins among all D, which come first in a factor */
  const int64_t *offset; /* where its L begins among all L, which come next, and its U among all U */
} Tree;

/* A substitution streams through one of the two, and would be slowed by the other's entries in between. */
static int64_t panel(const Tree *t, int32_t f, int upper) {
  return t->square[t->count] + t->offset[f] + (upper ? t->offset[t->count] : 0);
}

static int64_t padded(int64_t rows) { return (rows + LANES - 1)/LANES*LANES; }

/* Stores a matrix in strips of LANES rows, each column by column, so that a product reads it from end to end. Reading
 * LANES numbers at a time overruns the columns of the last strip, so a factor ends in LANES zeros. */
static void pack(int64_t rows, int64_t k, const double *restrict from, double *restrict to) {
  for (int64_t i = 0; i < rows; i += LANES) {
    int64_t height = rows - i < LANES ? rows - i : LANES;
    for (int64_t c = 0; c < k; c++)
      for (int64_t j = 0; j < height; j++) *to++ = from[i + j + c*rows];
  }
}

/* Groups the unknowns into fronts. Gives the last pivot of each unknown's front, and for a last pivot the next
 * unknown up the elimination tree (-1 if none is eliminated) and the number of further rows. */
void group(int32_t n, int32_t m, const int32_t *starts, const int32_t *columns, int32_t *top, int32_t *above,
           int32_t *further, int32_t *work) {
  for (int32_t i = 0; i < n; i++) {
    work[i] = i;
    for (int32_t e = starts[i]; e < starts[i + 1]; e++)
      for (int32_t j = columns[e]; j >= 0 && j < i && j < m && work[j] != i; j = above[j]) {
        work[j] = i;
        further[j]++;
        if (above[j] < 0 && i < m) above[j] = i;
      }
  }
  int32_t *pivots = work;
  for (int32_t j = 0; j < m; j++) pivots[j] = 1;
  for (int32_t j = 0; j < m; j++) {
    int32_t p = above[j];
    top[j] = j;
    if (p < 0) continue;
    /* Merging stores some zeros, which is worth it only while they are few. */
    int64_t k = pivots[j] + pivots[p], zeros = (int64_t)pivots[j]*(pivots[p] + further[p] - further[j]);
    if (k <= MOST_PIVOTS && (zeros <= 16 || 16*zeros <= k*(k/2 + further[p]))) {
      top[j] = p;
      pivots[p] = k;
    }
  }
  for (int32_t j = m - 1; j >= 0; j--) top[j] = top[top[j]];
}

/* Lists each front's further rows, in ascending order. `front` gives each unknown's, and `next` starts as `start`. */
void list_rows(Tree *t, const int32_t *starts, const int32_t *columns, const int32_t *front, int64_t *next) {
  for (int32_t i = 0; i < t->n; i++)
    for (int32_t e = starts[i]; e < starts[i + 1]; e++)
      for (int32_t f = front[columns[e]]; f < front[i]; f = t->parent[f]) {
        if (next[f] > t->start[f] && t->rows[next[f] - 1] == i) break;
        t->rows[next[f]++] = i;
      }
}

/* Gauss-Jordan elimination in place, with pivoting by columns. Entries are compared as if each unknown were measured
 * in its `unit`, so the choice depends on the scale of no row and no column. Returns 1 for a singular matrix. */
static int invert(int k, double *a, const double *units) {
  int swaps[MOST_PIVOTS];
  double unit[MOST_PIVOTS];
  memcpy(unit, units, k*sizeof *unit);
  for (int p = 0; p < k; p++) {
    int best = p;
    for (int c = p + 1; c < k; c++)
      if (fabs(a[p + c*k])*unit[c] > fabs(a[p + best*k])*unit[best]) best = c;
    if (a[p + best*k] == 0) return 1;
    swaps[p] = best;
    unit[best] = unit[p];
    double column[MOST_PIVOTS], scale = 1/a[p + best*k];
    for (int i = 0; i < k; i++) {
      column[i] = a[i + best*k]*scale;
      a[i + best*k] = a[i + p*k];
    }
    column[p] = scale;
    for (int c = 0; c < k; c++) {
      double weight = a[p + c*k];
      a[p + c*k] = 0;
      for (int i = 0; i < k; i++) a[i + c*k] -= weight*column[i];
    }
    memcpy(a + p*k, column, k*sizeof *a);
  }
  for (int p = k - 1; p >= 0; p--)
    for (int c = 0; c < k; c++) {
      double held = a[p + c*k];
      a[p + c*k] = a[swaps[p] + c*k];
      a[swaps[p] + c*k] = held;
    }
  return 0;
}

/* Adds the update that front `child` left in `from` to the dense matrix `to`. */
static void add_update(const Tree *t, int32_t child, const double *from, const int32_t *place, double *to,
                       int64_t size, int32_t *work) {
  int64_t k = t->first[child + 1] - t->first[child], r = t->start[child + 1] - t->start[child];
  for (int64_t i = 0; i < r; i++) work[i] = place[t->rows[t->start[child] + i]];
  for (int64_t c = 0; c < r; c++) {
    const double *restrict source = from + k + (k + c)*(k + r);
    double *restrict target = to + work[c]*size;
    for (int64_t i = 0; i < r; i++) target[work[i]] += source[i];
  }
}

/* Entry e of row i is entries[along[e]], and its mirror image is entries[across[e]]. What elimination subtracts from
 * the last n - m unknowns is added to `schur`. Returns 1 after a zero pivot, and 2 if memory ran out. */
int factorise(const Tree *t, const int32_t *starts, const int32_t *columns, const int32_t *along,
              const int32_t *across, const double *entries, const double *units, double *factor, double *schur,
              Gemm gemm) {
  const double one = 1, zero = 0, minus = -1;
  int32_t *place = calloc(2*(t->n + t->count + 1), sizeof *place);
  double **dense = calloc(t->count + 1, sizeof *dense);
  int failure = place && dense ? 0 : 2;
  int32_t *work = place + t->n, *eldest = work + t->n, *sibling = eldest + t->count + 1; /* counted from 1 */
  for (int32_t f = 0; f <= t->count && !failure; f++) {
    int is_last = f == t->count, base = t->first[f];
    int k = is_last ? t->n - t->m : t->first[f + 1] - base, r = is_last ? 0 : t->start[f + 1] - t->start[f], s = k + r;
    double *F = is_last ? schur : (dense[f] = calloc((size_t)s*(s + k), sizeof *F));
    if (!is_last && !F) {
      failure = 2;
      break;
    }
    for (int i = 0; i < s; i++) place[i < k ? base + i : t->rows[t->start[f] + i - k]] = i;
    for (int32_t child = eldest[f]; child; child = sibling[child - 1]) {
      add_update(t, child - 1, dense[child - 1], place, F, s, work);
      free(dense[child - 1]);
      dense[child - 1] = NULL;
    }
    if (is_last) break;
    for (int64_t i = 0; i < k; i++)
      for (int32_t e = starts[base + i]; e < starts[base + i + 1]; e++) {
        if (columns[e] < base) continue;
        int64_t j = place[columns[e]];
        F[i + j*s] += entries[along[e]];
        if (j >= k) F[j + i*s] += entries[across[e]];
      }
    double *D = F + (int64_t)s*s, *P = D + k*k, *F12 = F + (int64_t)k*s;
    for (int c = 0; c < k; c++) memcpy(D + c*k, F + (int64_t)c*s, k*sizeof *D);
    failure = invert(k, D, units + base);
    pack(k, k, D, factor + t->square[f]);
    if (r && !failure) {
      gemm("T", "T", &r, &k, &k, &one, F12, &s, D, &k, &zero, P, &r);
      pack(r, k, P, factor + panel(t, f, 1));
      gemm("N", "N", &r, &k, &k, &one, F + k, &s, D, &k, &zero, P, &r);
      pack(r, k, P, factor + panel(t, f, 0));
      gemm("N", "N", &r, &r, &k, &minus, P, &r, F12, &s, &one, F12 + k, &s);
    }
    sibling[f] = eldest[t->parent[f]];
    eldest[t->parent[f]] = f + 1;
  }
  memset(factor + panel(t, t->count, 1), 0, sizeof(Lanes));
  for (int32_t f = 0; dense && f < t->count; f++) free(dense[f]);
  free(dense);
  free(place);
  return failure;
}

/* out = A in, for one or two vectors and a packed A. Each `out` needs room up to a multiple of LANES. */
static inline void times(const int count, int64_t rows, int64_t k, const double *A, const double *in, int64_t in_stride,
                         double *restrict out, int64_t out_stride) {
  for (int64_t i = 0; i < rows; i += LANES) {
    int64_t height = rows - i < LANES ? rows - i : LANES;
    Lanes sum[2] = {0};
    for (int64_t c = 0; c < k; c++, A += height) {
      __builtin_prefetch(A + AHEAD, 0, 1);
      for (int v = 0; v < count; v++) sum[v] += *(const Lanes *)A*in[v*in_stride + c];
    }
    for (int v = 0; v < count; v++) *(Lanes *)(out + v*out_stride + i) = sum[v];
  }
}

/* out += sign A^T in. Each `in` has zeros up to a multiple of LANES. This walks down through A, as `backward` does. */
static inline void times_transposed(const int count, int64_t rows, int64_t k, const double *A, const double *in,
                                    int64_t in_stride, double sign, double *restrict out, int64_t out_stride) {
  Lanes sum[MOST_PIVOTS][2];
  for (int64_t c = 0; c < k; c++)
    for (int v = 0; v < count; v++) sum[c][v] = (Lanes){0};
  A += rows*k;
  for (int64_t i = padded(rows) - LANES; i >= 0; i -= LANES) {
    int64_t height = rows - i < LANES ? rows - i : LANES;
    for (int64_t c = k - 1; c >= 0; c--) {
      A -= height;
      __builtin_prefetch(A - AHEAD, 0, 1);
      for (int v = 0; v < count; v++) sum[c][v] += *(const Lanes *)A**(const Lanes *)(in + v*in_stride + i);
    }
  }
  for (int64_t c = 0; c < k; c++)
    for (int v = 0; v < count; v++) {
      double total = 0;
      for (int lane = 0; lane < LANES; lane++) total += sum[c][v][lane];
      out[v*out_stride + c] += sign*total;
    }
}

static inline void forward_front(const int count, const Tree *t, int32_t f, const double *factor, int transposed,
                                 double *x, double *restrict work) {
  int64_t n = t->n, k = t->first[f + 1] - t->first[f], r = t->start[f + 1] - t->start[f], room = padded(k > r ? k : r);
  const int32_t *rows = t->rows + t->start[f];
  double *pivots = x + t->first[f];
  times(count, r, k, factor + panel(t, f, transposed), pivots, n, work, room);
  for (int64_t i = 0; i < r; i++)
    for (int v = 0; v < count; v++) x[v*n + rows[i]] -= work[v*room + i];
  if (!transposed) times(count, k, k, factor + t->square[f], pivots, n, work, room);
  for (int v = 0; v < count; v++) {
    if (transposed) *(Lanes *)(work + v*room + padded(k) - LANES) = (Lanes){0};
    for (int64_t c = 0; c < k; c++)
      if (transposed) {
        work[v*room + c] = pivots[v*n + c];
        pivots[v*n + c] = 0;
      } else
        pivots[v*n + c] = work[v*room + c];
  }
  if (transposed) times_transposed(count, k, k, factor + t->square[f], work, room, 1, pivots, n);
}

/* The forward substitution, on `count` vectors of length n at once. `work` holds 2 (n + LANES) numbers. */
void forward(const Tree *t, const double *factor, int transposed, int count, double *vectors, double *restrict work) {
  for (int32_t f = 0; f < t->count; f++) {
    for (int v = 0; v + 1 < count; v += 2) forward_front(2, t, f, factor, transposed, vectors + v*t->n, work);
    if (count % 2) forward_front(1, t, f, factor, transposed, vectors + (count - 1)*t->n, work);
  }
}

static inline void backward_front(const int count, const Tree *t, int32_t f, const double *factor, int transposed,
                                  double *x, double *restrict work) {
  int64_t n = t->n, k = t->first[f + 1] - t->first[f], r = t->start[f + 1] - t->start[f], room = padded(r);
  const int32_t *rows = t->rows + t->start[f];
  for (int v = 0; v < count && r; v++) {
    *(Lanes *)(work + (v + 1)*room - LANES) = (Lanes){0};
    for (int64_t i = 0; i < r; i++) work[v*room + i] = x[v*n + rows[i]];
  }
  times_transposed(count, r, k, factor + panel(t, f, !transposed), work, room, -1, x + t->first[f], n);
}

void backward(const Tree *t, const double *factor, int transposed, int count, double *vectors, double *restrict work) {
  for (int32_t f = t->count - 1; f >= 0; f--) {
    for (int v = 0; v + 1 < count; v += 2) backward_front(2, t, f, factor, transposed, vectors + v*t->n, work);
    if (count % 2) backward_front(1, t, f, factor, transposed, vectors + (count - 1)*t->n, work);
  }
}

typedef struct {
  const Tree *tree;
  const double *factor;
  const int64_t *picks; /* the unknowns in the order of elimination */
  double *room;         /* for the work of a substitution, and MOST_VECTORS vectors */
} Inverse;

/* A whole solve, where no unknown is left for a seam. This is an Action of kernels.c. */
void solve(const Inverse *inverse, int transposed, int count, double weight, const double *in, double *out) {
  int64_t n = inverse->tree->n;
  double *work = inverse->room, *x = work + 2*(n + LANES);
  for (int some; (some = count < MOST_VECTORS ? count : MOST_VECTORS); count -= some, in += some*n, out += some*n) {
    for (int64_t v = 0; v < some; v++)
      for (int64_t i = 0; i < n; i++) x[v*n + i] = in[v*n + inverse->picks[i]];
    forward(inverse->tree, inverse->factor, transposed, some, x, work);
    backward(inverse->tree, inverse->factor, transposed, some, x, work);
    for (int64_t v = 0; v < some; v++)
      for (int64_t i = 0; i < n; i++) out[v*n + inverse->picks[i]] += weight*x[v*n + i];
  }
}
