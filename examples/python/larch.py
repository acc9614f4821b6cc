"""Larch's gRPC services for Python, with nothing to generate.

The schema comes from the node itself, by gRPC reflection. This needs only grpcio
and protobuf (in Debian: python3-grpcio and python3-protobuf).
"""

import os
from collections.abc import Callable
from types import SimpleNamespace

import grpc
from google.protobuf import descriptor_pb2, message_factory, text_format
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import Message

# As much of the reflection protocol as is needed here.
REFLECTION = """
name: "reflection.proto"
message_type { name: "Request" field { name: "symbol" number: 4 type: TYPE_STRING } }
message_type { name: "Response" field { name: "found" number: 4 type_name: ".Files" } }
message_type { name: "Files" field { name: "files" number: 1 type: TYPE_BYTES label: LABEL_REPEATED } }
"""


def service(gateway: str, name: str) -> SimpleNamespace:
    """Returns a service such as "MessageService". Its methods take a request's fields."""
    channel = grpc.insecure_channel(gateway)
    token = [("authorization", "Bearer " + os.environ.get("LARCH_TOKEN", ""))]
    pool = DescriptorPool()

    def type_of(full_name: str) -> type[Message]:
        descriptor = pool.FindMessageTypeByName(full_name)
        if hasattr(message_factory, "GetMessageClass"):  # protobuf 4.22 and later
            return message_factory.GetMessageClass(descriptor)
        return message_factory.MessageFactory(pool).GetPrototype(descriptor)

    pool.Add(text_format.Parse(REFLECTION, descriptor_pb2.FileDescriptorProto()))
    reflect = channel.stream_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
    question = type_of("Request")(symbol="larch.v1." + name).SerializeToString()
    (answer,) = reflect(iter([question]), metadata=token)
    found = type_of("Response").FromString(answer).found.files
    files = {file.name: file for file in map(descriptor_pb2.FileDescriptorProto.FromString, found)}

    def add(path: str) -> None:
        if file := files.pop(path, None):
            for dependency in file.dependency:
                add(dependency)
            pool.Add(file)

    for path in list(files):
        add(path)

    def bind(method: MethodDescriptor) -> Callable:
        request, response = type_of(method.input_type.full_name), type_of(method.output_type.full_name)
        kind = channel.unary_stream if method.name.startswith("Stream") else channel.unary_unary
        call = kind(f"/larch.v1.{name}/{method.name}", request.SerializeToString, response.FromString)
        return lambda **fields: call(request(**fields), metadata=token)

    return SimpleNamespace(**{method.name: bind(method) for method in pool.FindServiceByName("larch.v1." + name).methods})
