package telemetry

import (
	"context"

	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
)

// ExportMetrics sends what producer yields by OTLP, if the environment asks for
// that, until ctx ends. Call stop after that.
func (t Telemetry) ExportMetrics(ctx context.Context, producer sdkmetric.Producer) (stop func(), err error) {
	if t.metrics == nil {
		return func() {}, nil
	}
	exporter := &metricExporter{courier: t.metrics, life: ctx}
	if overGRPC("METRICS") {
		exporter.Exporter, err = otlpmetricgrpc.New(ctx)
	} else {
		exporter.Exporter, err = otlpmetrichttp.New(ctx)
	}
	if err != nil {
		return nil, err
	}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithResource(t.identity),
		sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter, sdkmetric.WithProducer(producer))))
	// ctx has ended, so there is no last export: it would show services as down
	// that are merely stopping too.
	return func() { _ = provider.Shutdown(ctx) }, nil
}

type metricExporter struct {
	sdkmetric.Exporter
	courier *courier
	life    context.Context
}

func (e *metricExporter) Export(ctx context.Context, metrics *metricdata.ResourceMetrics) error {
	e.courier.carry(ctx, e.life, func(ctx context.Context) error { return e.Exporter.Export(ctx, metrics) })
	return nil
}
