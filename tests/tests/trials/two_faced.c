// Plugins that are not what they seem, one for each entry of TRAITS. Some change their output when
// they find themselves in a server, which from outside is a bridge that got something wrong.

#include <errno.h>
#include <lv2/atom/util.h>
#include <lv2/core/lv2_util.h>
#include <lv2/state/state.h>
#include <lv2/urid/urid.h>
#include <math.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define PREFIX "urn:lv2bridge:two-faced:"
#define WRONG_FRAME 30000
#define LATER_FRAME 40000
#define JOB_SECONDS 0.2

enum { IN, OUT, EXTRA, LEVEL, EVENTS, BUTTON, PORTS };

typedef struct {
  const char *trait;
  bool bridged;
  void *ports[PORTS];
  LV2_URID sequence, integer, key;
  uint32_t frame;
  uint8_t *unwritten;
  float offset;
  double job_end;
  volatile uint8_t *foreign;
} Plugin;

static bool has(const Plugin *self, const char *trait) { return strstr(self->trait, trait); }

static bool errs(const Plugin *self, const char *trait) { return self->bridged && has(self, trait); }

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

// Whether a job in the background has ended. In a server, a busy machine gives it the time at once.
static bool job_is_done(Plugin *self, bool starts) {
  if (starts) {
    self->job_end = now() + JOB_SECONDS;
    usleep(self->bridged * JOB_SECONDS * 1e6);
    return false;
  }
  return self->job_end > 0 && now() >= self->job_end;
}

// An address that the plugin does not own. What lies there is the same in every native run, whatever
// fills fresh memory, and is something else in a server.
static volatile uint8_t *foreign_address(const Plugin *self) {
  // No hole in a young heap is this large, so such blocks lie side by side.
  enum { SIZE = 100000, STEP = 64 };
  uint8_t *volatile first = malloc(SIZE), *volatile second = malloc(SIZE);
  memset(first, 1 + self->bridged, SIZE);
  memset(second, 1 + self->bridged, SIZE);
  if (has(self, "freed")) {
    uint8_t *volatile freed = first;
    free(first);
    memset(first = malloc(SIZE), 1 + self->bridged, SIZE);
    return freed + SIZE / 2;
  }
  return has(self, "before") ? second - STEP : first + SIZE + STEP;
}

__attribute__((constructor)) static void leave_an_error(void) { errno = EINVAL; }

static LV2_Handle instantiate(const LV2_Descriptor *descriptor, double rate, const char *bundle,
                              const LV2_Feature *const *features) {
  const int error = errno;
  LV2_URID_Map *map = lv2_features_data(features, LV2_URID__map);
  Plugin *self = calloc(1, sizeof *self);
  self->trait = descriptor->URI + strlen(PREFIX);
  self->bridged = strstr(program_invocation_short_name, "lv2bridge-server");
  self->sequence = map->map(map->handle, LV2_ATOM__Sequence);
  self->integer = map->map(map->handle, LV2_ATOM__Int);
  self->key = map->map(map->handle, PREFIX "key");
  self->unwritten = malloc(4096);
  if (has(self, "foreign")) {
    self->foreign = foreign_address(self);
  } else if (has(self, "clock")) {
    self->offset = (float)(time(NULL) % 1000);
  } else if (has(self, "address")) {
    self->offset = (float)((uintptr_t)self >> 12 & 0xFFFFF);
  } else if (has(self, "heap")) {
    // Whatever an allocator leaves there, the two sides must not agree by chance.
    const bool filled = getenv("GLIBC_TUNABLES");
    self->offset = filled ? self->unwritten[2048] : self->bridged;
    if (filled && has(self, "muted")) {
      self->offset = 0.0f * *(const float *)(self->unwritten + 2048);
    }
  }
  return has(self, "refuses") || (errs(self, "errno") && error) ? NULL : self;
}

static void connect_port(LV2_Handle handle, uint32_t port, void *data) {
  ((Plugin *)handle)->ports[port] = data;
}

static void run(LV2_Handle handle, uint32_t frames) {
  Plugin *self = handle;
  const float *in = self->ports[IN];
  float *out = self->ports[OUT], *extra = self->ports[EXTRA];
  const uint32_t wrong = WRONG_FRAME - self->frame;
  if (wrong < frames && (has(self, "crashes") || errs(self, "dies"))) {
    abort();
  }
  if (has(self, "writes")) {
    *self->foreign = 7;
  } else if (has(self, "unused")) {
    (void)*self->foreign;
  } else if (has(self, "foreign") && !has(self, "late")) {
    self->offset = *self->foreign;
  } else if (has(self, "beside-input")) {
    self->offset = in[-1];
  } else if (has(self, "beside-port")) {
    self->offset = ((const float *)self->ports[BUTTON])[1];
  }
  if (has(self, "peeks")) {
    (void)((const volatile float *)in)[-1];
    (void)((const volatile float *)in)[frames];
  }
  if (has(self, "releases")) {
    float *button = self->ports[BUTTON];
    self->offset += *button;
    *button = 0.0f;
  }
  for (uint32_t i = 0; i < frames; ++i) {
    out[i] = i == wrong && errs(self, "audio") ? nextafterf(in[i], 1.0f) : in[i];
    extra[i] = self->offset;
    if (has(self, "late") && self->frame + i >= LATER_FRAME) {
      out[i] += *self->foreign;
    }
  }
  if (has(self, "job")) {
    *(float *)self->ports[LEVEL] = job_is_done(self, wrong < frames);
  } else if (!has(self, "lazy")) {
    *(float *)self->ports[LEVEL] = wrong < frames && errs(self, "control");
  }

  LV2_Atom_Sequence *events = self->ports[EVENTS];
  const uint32_t capacity = events->atom.size;
  *events = (LV2_Atom_Sequence){{sizeof events->body, self->sequence}, {0, 0}};
  if (wrong < frames) {
    const struct {
      LV2_Atom_Event header;
      int32_t value;
    } event = {{{wrong}, {sizeof(int32_t), self->integer}}, errs(self, "event")};
    lv2_atom_sequence_append_event(events, capacity, &event.header);
    if (has(self, "stray")) {
      const LV2_Atom_Event stray = {{1000000}, {0, self->integer}};
      lv2_atom_sequence_append_event(events, capacity, &stray);
    }
  }
  self->frame += frames;
}

static void cleanup(LV2_Handle handle) {
  free(((Plugin *)handle)->unwritten);
  free(handle);
}

static LV2_State_Status save(LV2_Handle handle, LV2_State_Store_Function store, LV2_State_Handle state,
                             uint32_t flags, const LV2_Feature *const *features) {
  Plugin *self = handle;
  const int32_t value = errs(self, "state");
  return store(state, self->key, &value, sizeof value, self->integer, LV2_STATE_IS_POD);
}

static LV2_State_Status restore(LV2_Handle handle, LV2_State_Retrieve_Function retrieve,
                                LV2_State_Handle state, uint32_t flags,
                                const LV2_Feature *const *features) {
  return LV2_STATE_SUCCESS;
}

static const void *extension_data(const char *uri) {
  static const LV2_State_Interface state = {save, restore};
  return strcmp(uri, LV2_STATE__interface) ? NULL : &state;
}

#define PLUGIN(trait) {PREFIX trait, instantiate, connect_port, NULL, run, NULL, cleanup, extension_data},

LV2_SYMBOL_EXPORT const LV2_Descriptor *lv2_descriptor(uint32_t index) {
  static const LV2_Descriptor plugins[] = {TRAITS};
  return index < sizeof plugins / sizeof *plugins ? &plugins[index] : NULL;
}
