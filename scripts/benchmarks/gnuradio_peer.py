"""GNU Radio's QPSK ofdm_tx and ofdm_rx on files: tx|rx IN OUT. Prints CPU seconds and packets."""

import sys
import time
from pathlib import Path

from gnuradio import blocks, digital, gr

PACKET = 1000
way, source, target = sys.argv[1:]
graph = gr.top_block()
if way == "tx":
    sink = blocks.file_sink(gr.sizeof_gr_complex, target)
    packets = blocks.stream_to_tagged_stream(1, 1, PACKET, "length")
    modem = digital.ofdm_tx(packet_length_tag_key="length", bps_payload=2)
    graph.connect(blocks.file_source(1, source), packets, modem, sink)
else:
    sink = blocks.file_sink(1, target)
    modem = digital.ofdm_rx(packet_length_tag_key="length", bps_payload=2)
    graph.connect(blocks.file_source(gr.sizeof_gr_complex, source), modem, sink)
began_s = time.process_time()
graph.run()
sink.close()
print(
    time.process_time() - began_s, Path(source if way == "tx" else target).stat().st_size // PACKET
)
