/* liquid-dsp's ofdmflexframe on files: tx|rx MODULATION FEC IN OUT.
   Prints the CPU seconds taken and the packets sent or received. */
#include <complex.h>
#include <liquid/liquid.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { SUBCARRIERS = 256, PREFIX = 16, TAPER = 4, PACKET = 1000, BLOCK = SUBCARRIERS + PREFIX };
static long packets;

static int keep(unsigned char *header, int header_ok, unsigned char *payload, unsigned int length,
                int payload_ok, framesyncstats_s stats, void *out) {
    if (header_ok && payload_ok) packets += fwrite(payload, length, 1, out);
    return 0;
}

int main(int count, char **words) {
    FILE *in = count == 6 ? fopen(words[4], "rb") : NULL, *out = in ? fopen(words[5], "wb") : NULL;
    if (!out) return 2;
    static float complex samples[16 * BLOCK];
    unsigned char header[8] = {0}, payload[PACKET];
    clock_t began;
    if (!strcmp(words[1], "tx")) {
        ofdmflexframegenprops_s settings = {LIQUID_CRC_32, LIQUID_FEC_NONE,
                                            liquid_getopt_str2fec(words[3]),
                                            liquid_getopt_str2mod(words[2])};
        ofdmflexframegen sender = ofdmflexframegen_create(SUBCARRIERS, PREFIX, TAPER, NULL, &settings);
        began = clock();
        for (; fread(payload, PACKET, 1, in); packets++) {
            ofdmflexframegen_assemble(sender, header, payload, PACKET);
            for (int last = 0; !last; fwrite(samples, sizeof *samples, BLOCK, out))
                last = ofdmflexframegen_write(sender, samples, BLOCK);
        }
    } else {
        ofdmflexframesync receiver = ofdmflexframesync_create(SUBCARRIERS, PREFIX, TAPER, NULL, keep, out);
        began = clock();
        for (size_t got; (got = fread(samples, sizeof *samples, 16 * BLOCK, in));)
            ofdmflexframesync_execute(receiver, samples, got);
    }
    fclose(out);
    printf("%f %ld\n", (double)(clock() - began) / CLOCKS_PER_SEC, packets);
}
